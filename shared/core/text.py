"""Text from outside: files as editors save them, and strings that Postgres cannot hold."""

import codecs
import re
from pathlib import Path

from shared.core.errors import ConfigError

MAX_EMAIL = 254

_EMAIL = re.compile(r'[^\s@,;<>"]+@[^\s@,;<>".]+(\.[^\s@,;<>".]+)+')
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # checked first, because this byte-order mark starts with UTF-16's
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text_file(path: Path) -> str:
    """The file's text with plain line ends: UTF-8, unless a byte-order mark says otherwise."""
    try:
        data = path.read_bytes()
        text = data.decode(next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"Line {line} of {path} is not UTF-8: save the file as UTF-8") from None
    if "\x00" in text:
        raise ConfigError(f"{path} holds NUL bytes, as UTF-16 does: save the file as UTF-8")
    return re.sub(r"\r\n?", "\n", text)


def storable(text: str) -> str:
    """The text with NUL and lone surrogates replaced by U+FFFD."""
    return _UNSTORABLE.sub("\ufffd", text)


def as_email(given: object) -> str | None:
    """The trimmed value if it looks like an e-mail address, otherwise None."""
    text = given.strip() if isinstance(given, str) else ""
    return text if len(text) <= MAX_EMAIL and text.isprintable() and _EMAIL.fullmatch(text) else None
