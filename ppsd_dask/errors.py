"""The faults that users are told about in one line."""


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
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__
