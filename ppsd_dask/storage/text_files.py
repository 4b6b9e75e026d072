"""Read the text files that users write, however their editor saved them."""

import codecs
import contextlib
import io
import re
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO

from ..errors import SettingsError, printable, reason
from . import open_binary

_PIECE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _lines(file: IO[bytes], encoding: str) -> Iterator[str]:
    file.seek(0)
    errors = "surrogateescape" if encoding == "cp1252" else "strict"
    text = io.TextIOWrapper(file, encoding, errors, newline="")
    try:
        yield from iter(text.readline, "")  # the wrapper itself would be closed with this generator
    finally:
        if not file.closed:
            text.detach()


def _checked(file: IO[bytes], encoding: str) -> str:
    if any(map(re.compile(r"[\x00-\x08\x0e-\x19]").search, _lines(file, encoding))):
        raise ValueError("it holds control characters")
    return encoding


def _encoding_of(file: IO[bytes]) -> str:
    """UTF-8, UTF-16 or UTF-32, or failing those Windows-1252. Raises a ValueError if it is no text."""
    file.seek(0)
    head = file.read(_PIECE)
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return _checked(file, marked)
    if b"\0" in head:  # UTF-16 without a mark: ASCII leaves every second byte zero
        return _checked(file, "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le")
    with contextlib.suppress(UnicodeDecodeError):
        return _checked(file, "utf-8")
    return _checked(file, "cp1252")


def read_lines(location: str) -> Iterator[str]:
    """With their own line ends. The file is read once, as it may be a pipe, and a long one is not held in memory."""
    try:
        with tempfile.SpooledTemporaryFile(_PIECE) as copy:
            with open_binary(location) as file:
                shutil.copyfileobj(file, copy, _PIECE)
            for line in _lines(copy, _encoding_of(copy)):
                yield line.replace("\ufeff", "").rstrip("\x1a")
    except OSError as error:
        raise SettingsError(f"{printable(location)}: {reason(error)}") from error
    except ValueError as error:
        raise SettingsError(f"{printable(location)}: not a text file") from error


def read_text(location: str) -> str:
    """With plain newlines."""
    return re.sub(r"\r+\n|\r", "\n", "".join(read_lines(location)))


def as_plain_spaces(text: str) -> str:
    """No-break and other wide spaces become plain ones; marks of no width go."""
    text = re.sub("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069]", "", text)
    return re.sub("[\u00a0\u2000-\u200a\u202f\u205f\u3000]", " ", text)
