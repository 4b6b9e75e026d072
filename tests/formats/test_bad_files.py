"""Cut and altered files give a result or a clear refusal."""

import functools
import io
import random
import struct
import zlib
from unittest import mock

import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import ppsd_dask as ppsd
from ppsd_dask.codecs import parse_codec
from ppsd_dask.errors import InputError, reading
from tests.support import photo
from workflows.pictures import saved

KINDS = ["JPEG", "progressive", "PNG", "BMP", "TIFF", "tiled", "JPEG2000", "WEBP", "AVIF", "HEIF", "hevc"]


@functools.cache
def sample(kind):
    image, stream = photo(48, 64), io.BytesIO()
    if kind == "tiled":
        tifffile.imwrite(stream, image, tile=(32, 32), compression="jpeg")
        return stream.getvalue()
    if kind == "hevc":
        return parse_codec("hevc:qp=30").encode(image)
    if kind == "progressive":
        return saved(image, "JPEG", progressive=True)
    return saved(image, kind, **{"JPEG2000": {"quality_layers": [8]}, "TIFF": {}}.get(kind, {"quality": 40}))


@pytest.mark.parametrize("kind", KINDS)
@given(share=st.floats(0, 0.97))
def test_cut_files_are_refused(kind, share):
    with pytest.raises(ppsd.InputError, match=r"^the given bytes: .+$"):
        ppsd.restore(sample(kind)[: int(share * len(sample(kind)))])


def outcome(data):
    try:
        return ppsd.restore(data, effort="low", method="classic", max_pixels=200_000).image.shape[:2]
    except ppsd.InputError as error:
        return "refused" if "\n" not in str(error) and "crashed" not in str(error) else str(error)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_altered_files_are_restored_or_clearly_refused(kind):
    shape = (64, 64) if kind == "hevc" else (48, 64)  # Our encoder pads to whole blocks.
    assert outcome(sample(kind)) == shape
    chance, outcomes = random.Random(0), set()
    for _ in range(30):
        data = bytearray(sample(kind))
        for _ in range(chance.randint(1, 3)):
            data[chance.randrange(min(len(data), chance.choice([40, 300, 3000])))] = chance.randrange(256)
        outcomes.add(outcome(data))
    assert {each for each in outcomes if isinstance(each, str)} == {"refused"}
    assert shape in outcomes or kind == "PNG"  # Every byte of a PNG is under a checksum.


def claiming(kind, side):
    data = bytearray(sample(kind))
    if kind == "JPEG":
        struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, side, side)
    elif kind == "PNG":
        struct.pack_into(">II", data, 16, side, side)
        struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    elif kind == "BMP":
        struct.pack_into("<II", data, 18, side, side)
    elif kind == "TIFF":
        for entry in (18, 30):
            struct.pack_into("<I", data, entry, side)
    else:
        marker, skip = (b"\xff\x4f\xff\x51", 8) if kind == "JPEG2000" else (b"ispe", 8)
        struct.pack_into(">II", data, data.index(marker) + skip, side, side)
    return data


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "BMP", "TIFF", "JPEG2000", "AVIF", "HEIF"])
def test_huge_headers_are_refused_before_decoding(kind):
    with pytest.raises(ppsd.InputError, match="65000x65000 is over --max-pixels"):
        ppsd.restore(claiming(kind, 65000))


def test_what_cannot_fit_in_memory_is_refused():
    with (
        mock.patch("distributed.system.memory_limit", return_value=2**30),
        pytest.raises(ppsd.InputError, match="GB of memory"),
    ):
        ppsd.restore(claiming("JPEG", 20000))


def test_a_broken_installation_is_not_blamed_on_the_file():
    with pytest.raises(InputError, match=r"a\.avif: a library that it needs cannot be loaded"), reading("a.avif"):
        raise ImportError("libavif.so: cannot open shared object file")
