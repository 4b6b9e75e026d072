"""What must reach a result exactly, and what must not reach it at all."""

import base64
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from ppsd_dask.formats import sniff
from ppsd_dask.geometry import Box
from ppsd_dask.picture.metadata import iptc
from ppsd_dask.picture.metadata.exif import EXIF, MAKER_NOTE, Entry, as_exif
from tests.formats.support import opened
from tests.support import grey, photo
from workflows.pictures import saved

AS_IT_IS = "--assume-quality", "none"
QUICK = "--method", "classic", "--effort", "low"
NOISE = np.random.default_rng(0).integers(0, 256, (48, 64), np.uint8)


def stored_alpha(name):
    source = opened(name)
    return source.decoded(Box.around(source.info.shape))[..., -1] >> source.info.samples.shift


@pytest.mark.parametrize("suffix", ["png", "tif", "webp", "avif", "jxl", "heic", "jp2"])
@pytest.mark.parametrize("colours", [photo(48, 64), grey(48, 64)], ids=["rgb", "grey"])
def test_alpha_is_exact_at_any_quality(ppsd, suffix, colours):
    Image.fromarray(np.dstack([colours, NOISE])).save("in.png")
    quality = () if suffix == "png" else ("--quality", 30)
    assert ppsd("restore", "in.png", "-o", f"out.{suffix}", *quality, *AS_IT_IS).status == 0
    np.testing.assert_array_equal(stored_alpha(f"out.{suffix}"), NOISE)


@pytest.mark.parametrize("suffix", ["avif", "heic", "jp2"])
def test_deep_alpha_is_exact(ppsd, suffix):
    pixels = np.dstack([photo(48, 64), NOISE]).astype(np.uint16) * 4 + 3
    Path("in.jp2").write_bytes(imagecodecs.avif_encode(pixels, 100, bitspersample=10))
    assert ppsd("restore", "in.jp2", "-o", f"out.{suffix}", "--quality", 30, *AS_IT_IS).status == 0
    np.testing.assert_array_equal(stored_alpha(f"out.{suffix}"), pixels[..., 3])


def test_a_type_that_would_change_alpha_is_refused(ppsd):
    pixels = np.dstack([photo(48, 64), NOISE])
    Image.fromarray(pixels).save("in.png")
    Image.fromarray(photo(48, 64)).convert("RGBA").save("opaque.png")
    Path("deep.png").write_bytes(imagecodecs.png_encode(pixels * np.uint16(251)))
    ppsd("restore", "in.png", "-o", "a.jpg", *AS_IT_IS).assert_refused("a.jpg", "transparency")
    ppsd("restore", "deep.png", "-o", "a.webp", *AS_IT_IS).assert_refused("a.webp", "16-bit alpha")
    assert not list(Path().glob("*a.*"))
    assert ppsd("restore", "opaque.png", "-o", "a.jpg", *AS_IT_IS).status == 0
    assert ppsd("restore", "deep.png", "-o", "a.webp", "--depth", 8, *AS_IT_IS).status == 0


@pytest.mark.parametrize(
    ("dtype", "bits", "offset"), [("i1", 8, -128), ("i2", 12, -999), ("u4", 20, 7), ("i4", 20, -9)]
)
def test_jpeg_2000_keeps_signed_and_wide_numbers(ppsd, dtype, bits, offset):
    values = (grey(48, 64).astype(int) * 2 ** max(0, bits - 9) + offset).astype(dtype)
    Path("in.jp2").write_bytes(imagecodecs.jpeg2k_encode(values, bitspersample=bits, reversible=True))
    assert sniff("in.jp2").needs_tiff()
    assert ppsd("restore", "in.jp2", "-o", "out.tif", *QUICK).status == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), values, strict=True)


def test_png_is_enough_only_for_one_plane_of_plain_samples(ppsd):
    for name, pixels in {"plain": NOISE, "float": NOISE / 3, "pages": np.stack([NOISE] * 5)}.items():
        tifffile.imwrite(name, pixels)
        assert sniff(name).needs_tiff() == (name != "plain")
    Path("cut").write_bytes(Path("float").read_bytes()[:20])
    assert not sniff("cut").needs_tiff()


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def with_previews(preview):
    """A JPEG with the preview in every place where cameras and editors leave one."""
    note = Entry(7, len(preview), preview)
    exif = as_exif({315: Entry(2, 8, b"Someone\0"), EXIF: {MAKER_NOTE: note, 59932: note}}, "<") + preview
    text = base64.encodebytes(preview).replace(b"\n", b"&#xA;")
    packet = (
        b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        b'<rdf:Description xmlns:xmp="a:" xmlns:xmpGImg="b:" xmlns:GImage="c:" xmlns:own="d:" xmp:Label="Kept" '
        b'GImage:Data="%b"><own:Small>%b</own:Small><xmp:Thumbnails><rdf:Alt><rdf:li rdf:parseType="Resource">'
        b"<xmpGImg:image>%b</xmpGImg:image></rdf:li></rdf:Alt></xmp:Thumbnails></rdf:Description></rdf:RDF></x:xmpmeta>"
    ) % (base64.b64encode(preview), text, text)
    captions = b"\x1c\2\x78\0\7Caption\x1c\2\xca\x80\4" + struct.pack(">I", len(preview)) + preview
    resources = iptc.as_resources(captions) + struct.pack(">4sH2xI", b"8BIM", 0x040C, len(preview)) + preview
    segments = [
        (0xE0, b"JFXX\0\x10" + preview),
        (0xE1, b"Exif\0\0" + exif),
        (0xE1, b"http://ns.adobe.com/xap/1.0/\0" + packet),
        (0xED, iptc.JPEG_SEGMENT + resources),
        (0xFE, base64.b64encode(preview)),
    ]
    data = saved(photo(64, 64), "JPEG", quality=30)
    return data[:20] + b"".join(segment(*each) for each in segments) + data[20:]


@pytest.mark.parametrize("name", ["out.jpg", "out.png", "out.tif", "out.webp"])
def test_no_preview_survives_in_a_crop(ppsd, name):
    preview = saved(photo(16, 16), "JPEG")
    Path("in.jpg").write_bytes(with_previews(preview))
    assert ppsd("restore", "in.jpg", "-o", name, "--region", "0,0,32,32", *QUICK).status == 0
    metadata = opened(name).info.metadata
    everything = Path(name).read_bytes() + b"".join(filter(None, (metadata.exif, metadata.xmp, metadata.iptc)))
    everything += repr(metadata.texts).encode()
    assert preview[-60:] not in everything
    assert base64.b64encode(preview)[:60] not in everything
    assert all(each in everything for each in (b"Someone", b"Kept", b"Caption"))


@pytest.mark.parametrize("tile", [None, (16, 16)])
def test_format_same_keeps_a_tiffs_grid_and_orientation(ppsd, tile):
    coding = {"compression": "jpeg", "compressionargs": {"level": 20}, "tile": tile}
    tifffile.imwrite("in.tif", photo(32, 48), extratags=[(274, 3, 1, 6)], **coding)
    assert ppsd("restore", "in.tif", "-o", "out.tif", "--format", "same", *QUICK).status == 0
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.pages.first.tags.valueof(274) == 6
        assert 0 < np.abs(tiff.asarray().astype(int) - tifffile.imread("in.tif")).mean() < 5
