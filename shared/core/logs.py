"""Structured logs on stderr: JSON lines, or plain text on a terminal."""

import logging
import sys
from typing import Any

import msgspec
import structlog

from shared.core.text import storable

_encode = msgspec.json.Encoder(enc_hook=repr).encode


def configure_logging(level: str, style: str) -> None:
    processors: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("iso"),
        structlog.processors.format_exc_info,  # never with local variables, which hold secrets
    ]
    as_text = style == "text" or (style == "auto" and sys.stderr.isatty())
    text = structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), repr_native_str=True)
    structlog.configure(
        processors=[*processors, text if as_text else _json_line],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=(
            structlog.WriteLoggerFactory(sys.stderr) if as_text else structlog.BytesLoggerFactory(sys.stderr.buffer)
        ),
        cache_logger_on_first_use=True,
    )
    # Libraries log only warnings and errors, whatever our level: at lower levels they log URLs and bodies.
    logging.basicConfig(handlers=[_Forward()], level=logging.WARNING, force=True)


def _json_line(_logger: object, _level: str, line: structlog.typing.EventDict) -> bytes:
    try:
        return _encode(line)
    except UnicodeEncodeError:
        return _encode({key: storable(str(value)) for key, value in line.items()})


class _Forward(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        details: dict[str, Any] = {"exc_info": record.exc_info} if record.exc_info else {}
        structlog.get_logger().log(record.levelno, record.getMessage(), logger=record.name, **details)
