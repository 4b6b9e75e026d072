"""Read the text files that users write, however their editor saved them."""

import codecs
import re

from ..errors import SettingsError, printable, reason
from . import read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, or failing those Windows-1252; with plain newlines."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:  # UTF-16 without a mark: ASCII leaves every second byte zero
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.decode("cp1252", "surrogateescape")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ValueError("it holds control characters")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def read_text(location: str) -> str:
    try:
        return decode_text(read_bytes(location))
    except OSError as error:
        raise SettingsError(f"{printable(location)}: {reason(error)}") from error
    except ValueError as error:
        raise SettingsError(f"{printable(location)}: not a text file") from error


def as_plain_spaces(text: str) -> str:
    """No-break and other wide spaces become plain ones; marks of no width go."""
    text = re.sub("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069]", "", text)
    return re.sub("[\u00a0\u2000-\u200a\u202f\u205f\u3000]", " ", text)
