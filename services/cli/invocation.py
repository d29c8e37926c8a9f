"""What every command does around its work: read settings, run the event loop, and report failure plainly."""

import asyncio
import gc
import getpass
import os
import resource
import signal
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import asyncpg
import click
import msgspec
import structlog
import uvloop

from shared.admin.log import Operator
from shared.config.environment import read_environment
from shared.config.misspelt import misspelt_settings
from shared.config.settings import Reader, settings_from
from shared.core.errors import ConfigError, Problem
from shared.core.logs import configure_logging
from shared.core.text import storable
from shared.migrations import require_schema
from shared.postgres.database import is_outage, open_pool
from shared.postgres.pool import Pool
from shared.runtime import Runtime, open_runtime

T = TypeVar("T")

log = structlog.get_logger()

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
limit_option = click.option("--limit", type=click.IntRange(1, 10**9), default=1000, show_default=True)


class Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (ConfigError, Problem) as error:
            raise click.ClickException(str(error)) from None
        except asyncpg.InsufficientPrivilegeError as error:
            raise click.ClickException(f"The role in DATABASE_URL should own its database: {error}.") from None


def environment() -> dict[str, str]:
    env_file: Path | None = click.get_current_context().find_root().params["env_file"]
    return read_environment(env_file)


@contextmanager
def settings(values: dict[str, str] | None = None, *, log_level: str = "info") -> Iterator[Reader]:
    values = environment() if values is None else values
    with settings_from(values) as read:
        level, style = read.logging(log_level)
        yield read
        if read.mistakes:  # a setting that is missing may be one of these
            read.mistakes += misspelt_settings(values)
    configure_logging(level, style)


def run(work: Coroutine[Any, Any, T]) -> T:
    try:
        return uvloop.run(work)
    except asyncpg.ReadOnlySQLTransactionError as error:
        raise ConfigError(f"Postgres is read-only: {error}. Have DATABASE_URL lead to the primary.") from None
    except Exception as error:
        if is_outage(error):
            raise ConfigError(f"Postgres cannot be reached: {str(error) or 'no answer'}. Check DATABASE_URL.") from None
        raise


def with_database(work: Callable[[Pool], Awaitable[T]], *, any_schema: bool = False) -> T:
    with settings(log_level="warning") as read:
        url = read.database_url()

    async def main() -> T:
        async with open_pool(url) as pool:
            if not any_schema:
                await require_schema(pool)
            return await work(pool)

    return run(main())


def with_runtime(work: Callable[[Runtime], Awaitable[T]], *, only_looking: bool = False) -> T:
    with settings(log_level="warning") as read:
        core = read.core()

    async def main() -> T:
        async with open_runtime(core, only_looking=only_looking) as runtime:
            return await work(runtime)

    return run(main())


def operator(pool: Pool) -> Operator:
    """A command has no key, so it is logged under the login of whoever runs it."""
    try:
        login = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # as in a container
        login = f"uid {os.getuid()}"
    return Operator(pool, "command", login=storable(login))


def warn_of_misspelt_settings(values: dict[str, str]) -> None:
    for warning in misspelt_settings(values):
        log.warning(warning)


def until_signalled(process: AbstractAsyncContextManager[object]) -> None:
    """Keep a process up until SIGTERM, SIGINT or SIGHUP, then let it drain undisturbed."""

    async def main() -> None:
        task = asyncio.current_task()
        assert task is not None
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # mind `nohup`
                asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        with suppress(asyncio.CancelledError):
            async with process:
                # Batches make many short-lived objects and few cycles: collect less often, and never the code.
                gc.freeze()
                gc.set_threshold(20_000)
                with suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()

    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # each waiting client has a socket, and the usual limit is 1,024
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    uvloop.run(main())


def first_of(limit: int, read: Callable[[Pool, int], Awaitable[list[T]]]) -> list[T]:
    """Up to so many of a list, with a word on stderr if there are more."""
    found = with_database(lambda pool: read(pool, limit + 1))
    if len(found) > limit:
        click.echo(f"There are more than {limit}: raise --limit to see them.", err=True)
    return found[:limit]


def print_json(content: object) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(content)).decode())


def print_table(*rows: tuple[object, ...], numbers: int = 0) -> None:
    """Columns of text, and then so many of numbers. Users' control characters are spelt out, and steer no terminal."""
    cells = [["-" if cell is None else printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligners = [str.ljust] * (len(widths) - numbers) + [str.rjust] * numbers
    for row in cells:
        click.echo("  ".join(align(cell, n) for align, cell, n in zip(aligners, row, widths, strict=True)).rstrip())


def printable(text: str) -> str:
    return text if text.isprintable() else repr(text)
