"""The faults that users are told about in one line."""

import contextlib
from collections.abc import Iterator

CUT_OFF = "cut off: the file ends before the picture does"


class PpsdError(Exception):
    """Something outside the program is wrong: a file, a folder, a cluster."""


class InputError(PpsdError):
    """A picture cannot be read."""


class OutputError(PpsdError):
    """A result cannot be written."""


class SettingsError(PpsdError, ValueError):
    """The call itself is wrong."""


def reason(error: BaseException) -> str:
    """An exception as one line, without the errno and path that OSError adds."""
    if isinstance(error, FileNotFoundError):
        return "no such file or folder"
    text = getattr(error, "strerror", None) or str(error)
    return " ".join(text.split()) or type(error).__name__


def printable(name: object) -> str:
    """A file's name as one line that cannot steer a terminal."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in str(name))


class UnreadableError(Exception):
    """A reader's verdict on a file, which `reading` completes with the file's name."""


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    """Decoders fail on bad files in every way there is, so anything they raise is blamed on the file."""
    try:
        yield
    except PpsdError:
        raise
    except MemoryError as error:
        raise InputError(f"{printable(name)}: not enough memory to read it") from error
    except Exception as error:
        is_from_system = isinstance(error, FileNotFoundError) or (isinstance(error, OSError) and error.errno)
        is_plain = is_from_system or isinstance(error, UnreadableError)
        cause = reason(error) if is_plain else f"damaged or cut off ({reason(error)})"
        raise InputError(f"{printable(name)}: {cause}") from error


@contextlib.contextmanager
def writing(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"{printable(name)}: cannot be written: {reason(error)}") from error
