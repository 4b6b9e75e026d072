"""PNG. It is written here, as no library writes 16-bit colour with metadata, or compresses on several cores."""

import contextlib
import dataclasses
import struct
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import BinaryIO

import numpy as np

from ..codecs.base import Codec
from ..errors import UnreadableError
from ..picture.limits import Limits
from ..picture.metadata import Metadata, bare_exif, exif_orientation, from_pillow, iptc
from ..picture.source import Info, Payload, Samples, Source, colour_of, further, trailing
from ..storage import Location, read_bytes
from .decoded import decoded_source
from .native import codecs, isolated, pillow

_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"mDCV", b"cLLI")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
# Read here, or only about how the pixels were stored.
_ACCOUNTED = b"IHDR PLTE IDAT IEND tRNS iCCP cICP pHYs eXIf acTL fcTL fdAT sBIT hIST sPLT tIME bKGD iDOT".split()
_BY_APPLE = (
    "it is Apple's CgBI variant of PNG, from an iOS app; "
    "convert it with: xcrun pngcrush -revert-iphone-optimizations FILE out.png"
)
_RAW_PROFILE = "Raw profile type "

_BAND_BYTES = 2**20
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_INDEXED = 3
_HDR_TRANSFERS = (16, 18)  # PQ and HLG
_UP_FILTER, _AVERAGE_FILTER = 2, 3


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    at, kind = 8, b""
    while at + 12 <= len(data) and kind != b"IEND":
        size, kind = struct.unpack_from(">I4s", data, at)
        yield kind, memoryview(data)[at + 8 : at + 8 + size]
        at += 12 + size


def _text(kind: bytes, body: bytes) -> tuple[str, str]:
    keyword, _, rest = body.partition(b"\0")
    is_packed, text = kind == b"zTXt", rest[kind == b"zTXt" :]
    if kind == b"iTXt":
        is_packed, text = rest[:1] == b"\1", rest[2:].split(b"\0", 2)[-1]
    with contextlib.suppress(zlib.error):
        text = zlib.decompressobj().decompress(text, 2**26) if is_packed else text
    return keyword.decode("latin-1"), iptc.as_text(text)


def _with_texts(metadata: Metadata, found: list[tuple[str, str]]) -> Metadata:
    """Add a PNG's texts to its metadata. ImageMagick and exiftool keep binary blocks in them, in hexadecimal."""
    texts, blocks = [], {}
    for keyword, text in found:
        name = keyword.removeprefix(_RAW_PROFILE).lower()
        with contextlib.suppress(ValueError):
            if keyword.startswith(_RAW_PROFILE) and name in ("iptc", "8bim", "exif", "app1", "xmp"):
                blocks[name] = bytes.fromhex(text.strip().split("\n", 2)[-1])
                continue
        if keyword == "XML:com.adobe.xmp":
            blocks["xmp"] = text.encode()
        elif not text.startswith("ppsd-dask result"):
            texts.append((keyword, text))
    return dataclasses.replace(
        metadata,
        texts=tuple(texts),
        iptc=iptc.from_resources(blocks.get("iptc") or blocks.get("8bim", b"")),
        exif=metadata.exif or bare_exif(blocks.get("exif") or blocks.get("app1")),
        xmp=blocks.get("xmp"),
    )


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    data = read_bytes(location)
    if data[12:16] == b"CgBI":
        raise UnreadableError(_BY_APPLE)
    width, height, bits = struct.unpack_from(">IIB", data, 16)
    limits.check_whole((height, width), 32 if bits == 16 else 16)
    image = isolated(pillow.decode, data, "PNG")
    pixels = isolated(codecs.call, "png_decode", data) if bits == 16 else image.pixels  # Pillow cuts colour to 8 bits
    chunks = [(kind, bytes(body)) for kind, body in _chunks(data) if kind not in (b"IDAT", b"fdAT")]
    metadata = dataclasses.replace(
        _with_texts(from_pillow(image.info), [_text(*each) for each in chunks if each[0] in _TEXT_CHUNKS]),
        cicp=next(((body[0], body[1]) for kind, body in chunks if kind == b"cICP" and len(body) == 4), None),
        colour_chunks=tuple(each for each in chunks if each[0] in _COLOUR_CHUNKS),
        palette=image.palette,
    )
    unknown = {
        kind.decode("latin-1") for kind, _ in chunks if kind not in (*_ACCOUNTED, *_COLOUR_CHUNKS, *_TEXT_CHUNKS)
    }
    channels = pixels.shape[2] if pixels.ndim == 3 else 1
    info = Info(
        "PNG",
        (height, width),
        channels,
        colour_of(channels),
        Samples.of_bits(8 * pixels.itemsize),
        exif_orientation(metadata.exif),
        metadata,
        left_out=(
            *further(image.frames - 1, "frame"),
            *(Payload(f"its {each} chunk") for each in sorted(unknown) if each.isalpha()),
            *trailing(data[8 + sum(12 + len(body) for _, body in _chunks(data)) :]),
        ),
    )
    return decoded_source(info, pixels, codec)


def _write_chunk(file: BinaryIO, kind: bytes, body: bytes) -> None:
    file.write(struct.pack(">I4s", len(body), kind) + body + struct.pack(">I", zlib.crc32(body, zlib.crc32(kind))))


def _compress_band(pixels: np.ndarray, rows: int, kind: int, top: int) -> tuple[bytes, int, int]:
    """Return a piece of deflate stream that ends on a whole byte, with the checksum and length of its content."""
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


def write(file: BinaryIO, pixels: np.ndarray, info: Info, stamp: str, threads: int) -> None:
    """Write (H, W, C) pixels of uint8 or uint16. The stamp is the first text chunk."""
    (height, width, channels), metadata = pixels.shape, info.metadata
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
