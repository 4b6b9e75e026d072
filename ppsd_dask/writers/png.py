"""PNG output. No library at hand writes 16-bit colour with metadata, or compresses on several cores."""

import struct
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import BinaryIO

import numpy as np

from ..picture import iptc
from ..picture.metadata import Metadata

_BAND_BYTES = 2**20
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_INDEXED = 3
_HDR_TRANSFERS = (16, 18)  # PQ and HLG
_UP_FILTER, _AVERAGE_FILTER = 2, 3


def _write_chunk(file: BinaryIO, kind: bytes, body: bytes) -> None:
    file.write(struct.pack(">I4s", len(body), kind) + body + struct.pack(">I", zlib.crc32(body, zlib.crc32(kind))))


def _compress_band(pixels: np.ndarray, rows: int, kind: int, top: int) -> tuple[bytes, int, int]:
    """A piece of deflate stream that ends on a whole byte, with the checksum and length of its content."""
    band = np.ascontiguousarray(pixels[max(top - 1, 0) : top + rows], pixels.dtype.newbyteorder(">"))
    step = band.shape[2] * band.itemsize
    data = np.pad(band.view(np.uint8).reshape(len(band), -1), ((int(top == 0), 0), (step, 0)))
    above, before = data[:-1, step:], data[1:, :-step]
    filtered = np.full((len(above), above.shape[1] + 1), kind, np.uint8)
    filtered[:, 1:] = data[1:, step:] - (above if kind == _UP_FILTER else (above & before) + ((above ^ before) >> 1))
    # On photographs, run lengths compress as well as a search for matches, and several times faster.
    compressor = zlib.compressobj(wbits=-15, strategy=zlib.Z_RLE)
    return (
        compressor.compress(filtered.data) + compressor.flush(zlib.Z_SYNC_FLUSH),
        zlib.adler32(filtered.data),
        filtered.size,
    )


def _join_checksums(first: int, second: int, second_length: int) -> int:
    low = (first & 0xFFFF) + (second & 0xFFFF) - 1
    high = (first >> 16) + (second >> 16) + second_length * ((first & 0xFFFF) - 1)
    return high % 65521 << 16 | low % 65521


def _text_chunk(keyword: str, text: str) -> tuple[bytes, bytes]:
    name = keyword.encode("latin-1", "replace")[:79] or b"Comment"
    if text.isascii():
        return b"tEXt", name + b"\0" + text.replace("\0", "").encode()
    return b"iTXt", name + b"\0\0\0\0\0" + text.encode(errors="replace")


def _metadata_chunks(metadata: Metadata, stamp: str) -> Iterator[tuple[bytes, bytes]]:
    if stamp:
        yield _text_chunk("Software", stamp)
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.cicp and (not metadata.icc or metadata.cicp[1] in _HDR_TRANSFERS):  # it would overrule a profile
        yield b"cICP", bytes([*metadata.cicp, 0, 1])
    yield from metadata.colour_chunks
    if metadata.palette:
        yield b"PLTE", metadata.palette.table[:, :3].tobytes()
        if metadata.palette.has_alpha:
            yield b"tRNS", metadata.palette.table[:, 3].tobytes().rstrip(b"\xff")
    if metadata.dpi:
        yield b"pHYs", struct.pack(">IIB", *(min(round(each / 0.0254), 2**31 - 1) for each in metadata.dpi), 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.xmp:
        yield b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + metadata.xmp
    if metadata.iptc:  # as ImageMagick and exiftool keep it
        block = iptc.as_resources(metadata.iptc)
        lines = "\n".join(block[at : at + 36].hex() for at in range(0, len(block), 36))
        yield _text_chunk("Raw profile type iptc", f"\nIPTC profile\n{len(block):8}\n{lines}\n")
    # Readers keep one text for each keyword, and ours is the Software.
    texts: dict[str, list[str]] = {}
    for keyword, text in metadata.texts:
        texts.setdefault("Source software" if keyword == "Software" else keyword, []).append(text)
    yield from (_text_chunk(keyword, "\n".join(each)) for keyword, each in texts.items())


def write_png(file: BinaryIO, pixels: np.ndarray, metadata: Metadata, stamp: str, threads: int) -> None:
    """`pixels` are (H, W, C), and uint8 or uint16."""
    height, width, channels = pixels.shape
    file.write(b"\x89PNG\r\n\x1a\n")
    colour_type = _INDEXED if metadata.is_indexed else _COLOUR_TYPES[channels]
    _write_chunk(file, b"IHDR", struct.pack(">IIBB3x", width, height, 8 * pixels.itemsize, colour_type))
    for chunk in _metadata_chunks(metadata, stamp):
        _write_chunk(file, *chunk)
    rows = max(1, _BAND_BYTES // pixels[0].nbytes)
    kind = _UP_FILTER if metadata.is_indexed else _AVERAGE_FILTER  # a mean of two indices predicts nothing
    start, checksum = b"\x78\x01", 1
    with ThreadPoolExecutor(threads) as pool:
        spread = pool.map if threads > 1 and height > rows else map
        for piece, *content in spread(partial(_compress_band, pixels, rows, kind), range(0, height, rows)):
            _write_chunk(file, b"IDAT", start + piece)
            start, checksum = b"", _join_checksums(checksum, *content)
    _write_chunk(file, b"IDAT", b"\x03\x00" + struct.pack(">I", checksum))  # an empty final block
    _write_chunk(file, b"IEND", b"")
