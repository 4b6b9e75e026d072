"""PNG files."""

import contextlib
import dataclasses
import struct
import zlib
from collections.abc import Iterator

from ..codecs.base import Codec
from ..errors import UnreadableError
from ..picture import iptc
from ..picture.limits import Limits
from ..picture.metadata import Metadata, bare_exif, exif_orientation, from_pillow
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
    """ImageMagick and exiftool keep binary blocks in texts, as a name, a length and hexadecimal digits."""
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
