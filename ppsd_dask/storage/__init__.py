"""Local paths and fsspec URLs, and writing a file so that it is either whole or absent."""

import contextlib
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import OutputError, SettingsError, printable, reason, writing

Location = str | bytes  # a path or URL; or the file's content


def is_url(location: str) -> bool:
    return re.match(r"[a-zA-Z][\w+.-]+(://|::)", location) is not None


def normalise(location: str | os.PathLike[str]) -> str:
    return os.fspath(location).removeprefix("file://")


def absolute(location: str) -> str:
    """Workers do not share the driver's current folder."""
    return location if is_url(location) else os.path.abspath(location)  # noqa: PTH100


def resolved(location: str) -> str:
    return location if is_url(location) else os.path.realpath(location)


def would_replace(output: str, source: str) -> bool:
    """Whether `output` is `source` under any name, or a store that holds it."""
    with contextlib.suppress(OSError):
        if os.path.samefile(output, source):  # noqa: PTH121
            return True
    return f"{resolved(source).rstrip('/')}/".startswith(f"{resolved(output).rstrip('/')}/")


def refuse_to_replace_input(location: str) -> OutputError:
    return OutputError(f"{printable(location)}: is an input, and inputs are never overwritten")


def name_of(location: Location) -> str:
    return location if isinstance(location, str) else "the given bytes"


def filesystem(location: str) -> tuple[Any, str]:
    import fsspec

    try:
        return fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise SettingsError(f"{printable(location)}: {reason(error)}") from error


def exists(location: str) -> bool:
    if not is_url(location):
        return os.path.lexists(location)
    system, path = filesystem(location)
    return system.exists(path)


def is_folder(location: str) -> bool:
    if not is_url(location):
        return os.path.isdir(location)  # noqa: PTH112
    system, path = filesystem(location)
    # To fsspec every web page is a folder of its links.
    return location.endswith("/") if location.startswith("http") else system.isdir(path)


def is_zarr(location: str) -> bool:
    if is_url(location) and location.rstrip("/").lower().endswith(".zarr"):
        return True
    return is_folder(location) and any(exists(f"{location}/{name}") for name in ("zarr.json", ".zarray", ".zgroup"))


def remove(location: str) -> None:
    if not exists(location):
        return
    if is_url(location):
        system, path = filesystem(location)
        system.rm(path, recursive=True)
    elif Path(location).is_dir() and not Path(location).is_symlink():
        shutil.rmtree(location)
    else:
        Path(location).unlink()


def open_binary(location: Location) -> BinaryIO:
    if isinstance(location, bytes):
        return io.BytesIO(location)
    if not is_url(location):
        return Path(location).open("rb")
    system, path = filesystem(location)
    return system.open(path, "rb")


def size_of(file: BinaryIO) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def refuse_to_replace(location: str) -> OutputError:
    return OutputError(f"{printable(location)}: already exists; use --overwrite to replace it")


def partial_name(location: str) -> str:
    """Where a result is built. The name is fixed, so that a rerun finds what a killed run left."""
    folder, name = os.path.split(location)
    return os.path.join(folder, f".{os.fsdecode(os.fsencode(name)[-200:])}.partial")  # noqa: PTH118


def _open_exclusively(path: Path) -> BinaryIO:
    """A worker that was given up for lost may still be writing the same file."""
    while True:
        file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "r+b")
        with contextlib.suppress(ImportError, OSError):  # not every file system has locks
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                file.truncate()
                return file
        file.close()


@contextlib.contextmanager
def atomic_file(location: str) -> Iterator[BinaryIO]:
    """A seekable file that takes the name `location` once it is complete."""
    with writing(location):
        if is_url(location):
            system, path = filesystem(location)
            with tempfile.TemporaryDirectory() as folder:
                with Path(folder, "result").open("w+b") as local:
                    yield local
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
                system.put_file(local.name, partial_name(path))
                system.mv(partial_name(path), path)
            return
        partial = Path(partial_name(location))
        partial.parent.mkdir(parents=True, exist_ok=True)
        with _open_exclusively(partial) as file:
            try:
                yield file
                file.flush()
                os.fsync(file.fileno())
                partial.replace(location)
            except BaseException:
                partial.unlink(missing_ok=True)
                raise


def read_bytes(location: Location) -> bytes:
    with open_binary(location) as file:
        return file.read()


def check_writable(location: str) -> None:
    """Fail before a long restoration, not after it."""
    if not is_url(location):
        with writing(location):
            folder = next(each for each in Path(location).absolute().parents if each.exists())
            tempfile.TemporaryFile(dir=folder).close()
