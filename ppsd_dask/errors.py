"""The faults that users are told about in one line."""

import contextlib
import errno
import re
from collections.abc import Iterator
from pathlib import Path

WARNING = "warning: "  # starts a note that is told for each file, and never only counted
CUT_OFF = "cut off: the file ends before the image does"
# The second form of a login is a password that should have been escaped. Azure's CONTAINER@ACCOUNT is no secret.
_LOGIN = re.compile(r"(?i)(?<=://)[^/?#\s:\[]*:(?!\d*(?:[/?#]|$))[^@\s]*@(?:[^/?#\s]*@)?|(https?://)[^/?#\s]*@")
_QUERY = re.compile(r"""(?i)(https?://[^?#\s]*)[?#](?:\S*[^\s'",:)])?""")
_WEB_ADDRESS = re.compile(r"(?is)((?:.*::)?https?://(?:(?!: )[^?#])*)[?#].*")


class PpsdError(Exception):
    """The base of ppsd's errors, each of which names a file, a cluster or an option, and the cause in one line."""


class InputError(PpsdError):
    """An input cannot be read."""


class OutputError(PpsdError):
    """A result cannot be written."""


class DiskFullError(OutputError):
    """No further result can be written either, so the run ends."""


class SchedulerLostError(PpsdError):
    def __str__(self) -> str:
        return "the connection to the scheduler was lost; run the same command to go on"


class SettingsError(PpsdError, ValueError):
    """The call itself is wrong: an option is unknown, or has a wrong value."""


def _broken_link(name: object) -> str | None:
    path = Path(name) if isinstance(name, str | Path) else Path()
    link = next((each for each in (path, *path.parents) if each.is_symlink() and not each.exists()), None)
    if link is None:
        return None
    return f"{'it' if link == path else printable(link)} is a link to {printable(link.readlink())}, which leads nowhere"


def reason(error: BaseException) -> str:
    """Return an exception as one line, without the errno and path that OSError adds."""
    if isinstance(error, OSError) and error.errno == errno.ELOOP:
        return "its links form a loop"
    if isinstance(error, FileNotFoundError | FileExistsError) and (link := _broken_link(error.filename)):
        return link
    if isinstance(error, FileNotFoundError):
        return "no such file or folder"
    text = getattr(error, "strerror", None) or str(error)
    return without_secrets(" ".join(text.split())) or type(error).__name__


def without_secrets(text: str) -> str:
    """Return a text without the logins, queries and fragments of the URLs in it.

    >>> without_secrets("cannot get 'https://me:pw@host/a.jpg?sig=1', or ftp://me:pw@host/b.jpg")
    "cannot get 'https://host/a.jpg', or ftp://host/b.jpg"
    """
    return _QUERY.sub(r"\1", _LOGIN.sub(r"\1", text)) if "://" in text else text


def public(location: str) -> str:
    """Return the form of a location that may be shown or stored. Unlike in a text, its query may hold spaces."""
    if "://" not in location:
        return location
    location = _LOGIN.sub(r"\1", location)
    return without_secrets(found[1] if (found := _WEB_ADDRESS.fullmatch(location)) else location)


def printable(name: object) -> str:
    """Return a file's name as one line that cannot steer a terminal, and gives no secret away."""
    text = public(str(name))
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def detail(text: str) -> str:
    """Return a technical aside to a note. It is for `inspect`, JSON and the record, and `restore` omits it."""
    return f" [detail: {text}]"


def without_details(note: str) -> str:
    return re.sub(r" \[detail: [^\]]*\]", "", note)


class UnreadableError(Exception):
    """A reader's verdict on a file, which `reading` completes with the file's name."""


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn whatever is raised into an InputError that names the file, since decoders fail in every way there is."""
    try:
        yield
    except PpsdError:
        raise
    except MemoryError as error:
        raise InputError(f"{printable(name)}: not enough memory to read it") from error
    except ImportError as error:  # the installation's fault, and not the file's
        raise InputError(f"{printable(name)}: a library that it needs cannot be loaded ({reason(error)})") from error
    except Exception as error:
        is_from_system = isinstance(error, FileNotFoundError) or (isinstance(error, OSError) and error.errno)
        is_plain = is_from_system or isinstance(error, UnreadableError)
        verdict = "not supported" if isinstance(error, NotImplementedError) else "damaged or cut off"
        cause = reason(error) if is_plain else f"{verdict} ({reason(error)})"
        raise InputError(f"{printable(name)}: {cause}") from error


@contextlib.contextmanager
def writing(name: object) -> Iterator[None]:
    """Turn an OSError into an OutputError that names the file."""
    try:
        yield
    except OSError as error:
        kind = DiskFullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else OutputError
        raise kind(f"{printable(name)}: cannot be written: {reason(error)}") from error
