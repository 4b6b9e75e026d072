"""Read the text files that users write, however their editor saved them."""

import io
import re
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any

from ..errors import SettingsError, printable, reason
from . import open_binary

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be"]  # the likeliest first
_SAMPLE_BYTES = 2**18
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def _is_text(reading: Any) -> bool:
    """Return True for a reading without control characters. Most bytes pass for unmarked UTF-16, so it needs a line."""
    is_unmarked = reading.encoding.startswith("utf_16_")
    return not _CONTROL.search(text := str(reading)) and (not is_unmarked or "\n" in text or "\r" in text)


def _encoding_of(start: bytes) -> str | None:
    from charset_normalizer import from_bytes

    if len(start) == _SAMPLE_BYTES:  # end the sample between two characters
        start = start[: next((end for end in range(len(start), 0, -4) if start[end - 1] < 0x80), 0)]
    # File names do not read like any language, so no encoding is ruled out for the text that it gives.
    matches = from_bytes(start, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False)
    return min((each.encoding for each in matches if _is_text(each)), key=_ENCODINGS.index, default=None)


def read_lines(location: str) -> Iterator[str]:
    """Yield a file's lines with their own ends. It is read once, as it may be a pipe, and is not held in memory."""
    not_text = SettingsError(f"{printable(location)}: not a text file; save it as UTF-8")
    try:
        with tempfile.SpooledTemporaryFile(_SAMPLE_BYTES) as copy:
            with open_binary(location) as file:
                shutil.copyfileobj(file, copy)
            copy.seek(0)
            if not (encoding := _encoding_of(copy.read(_SAMPLE_BYTES))):
                raise not_text
            copy.seek(0)
            for line in io.TextIOWrapper(copy, encoding, "surrogateescape", newline=""):
                if _CONTROL.search(line):
                    raise not_text
                yield line.replace("\ufeff", "").rstrip("\x1a")
    except OSError as error:
        raise SettingsError(f"{printable(location)}: {reason(error)}") from error
    except UnicodeError as error:
        raise not_text from error


def read_text(location: str) -> str:
    """Return a file's text, with plain newlines."""
    return re.sub(r"\r+\n|\r", "\n", "".join(read_lines(location)))


def as_plain_spaces(text: str) -> str:
    """Turn no-break and other wide spaces into plain ones, and drop marks of no width."""
    text = re.sub("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069]", "", text)
    return re.sub("[\u00a0\u2000-\u200a\u202f\u205f\u3000]", " ", text)
