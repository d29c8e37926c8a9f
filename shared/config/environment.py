"""Reads settings from environment variables and from a `.env` file, whichever editor saved it."""

import io
import os
from pathlib import Path

from dotenv.parser import parse_stream

from shared.core.errors import ConfigError
from shared.core.text import read_text_file


def read_environment(env_file: Path | None = None) -> dict[str, str]:
    """Merge `env_file` (by default `.env`, if it exists) with the environment. Environment variables win."""
    path = env_file or Path(".env")
    values: dict[str, str] = {}
    if env_file or path.is_file():
        for line in parse_stream(io.StringIO(read_text_file(path))):
            if line.error:
                text = line.original.string  # includes any blank lines before the bad line
                number = line.original.line + text.removesuffix(text.lstrip()).count("\n")
                raise ConfigError(f"Line {number} of {path} is not of the form NAME=value")
            if line.key and line.value:
                values[line.key] = line.value
    # `docker run --env-file` and some dashboards leave the quotes in.
    return {name: _unquoted(value.strip()) for name, value in {**values, **os.environ}.items()}


def _unquoted(value: str) -> str:
    return value[1:-1].strip() if len(value) > 1 and value[0] == value[-1] in "'\"" else value
