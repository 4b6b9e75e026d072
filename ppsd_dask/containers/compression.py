"""The compression around a tar. Each reader goes on through joined streams, and fails on one that is cut."""

import bz2
import gzip
import io
import lzma
from typing import Any, BinaryIO

from ..formats.table import compression_of


class _Borrowed:
    """A file that Arrow's streams, which close what they wrap, leave open."""

    closed = False

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.write, self.flush = file.read, file.write, file.flush

    def close(self) -> None:
        self.closed = True


def method_in(file: BinaryIO) -> str | None:
    file.seek(0)
    head = file.read(262)
    file.seek(0)
    return compression_of(head)


def expanded(file: BinaryIO) -> Any:
    """Return a stream of the file's decompressed content, from its start."""
    match method_in(file):
        case "gzip":
            return gzip.GzipFile(fileobj=file, mode="rb")
        case "bzip2":
            return bz2.BZ2File(file)
        case "xz":
            return lzma.LZMAFile(file)
        case "zstd":
            import pyarrow as pa

            return io.BufferedReader(pa.CompressedInputStream(pa.PythonFile(_Borrowed(file), "r"), "zstd"))
    return file


def compressing(file: BinaryIO, method: str) -> Any:
    """Return a stream that compresses into `file`. Images hardly shrink, so the slow levels would buy nothing."""
    match method:
        case "gzip":
            return gzip.GzipFile("", "wb", 6, file, mtime=0)
        case "bzip2":
            return bz2.BZ2File(file, "wb")
        case "xz":
            return lzma.LZMAFile(file, "wb", preset=2)
    import pyarrow as pa

    return pa.CompressedOutputStream(pa.PythonFile(_Borrowed(file), "w"), "zstd")
