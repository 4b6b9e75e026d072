"""Files as cameras and editors write them: whatever they hold is kept, or named."""

import io
import os
import struct
import subprocess
from pathlib import Path
from unittest import mock

import av
import imagecodecs
import numpy as np
import pillow_heif
import pytest
from PIL import Image, PngImagePlugin

import ppsd_dask
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import avif, native
from ppsd_dask.formats.native import codecs
from tests.support import counts, exiftool, photo, program, write
from workflows.pictures import decoded, saved

JPEG = saved(photo(), "JPEG", quality=20)
LOW = {"effort": "low"}


def with_odd_scan_header(data):
    """libjpeg warns of a spectral range that a baseline scan ignores, and then keeps quiet."""
    at = data.index(b"\xff\xda") + 12
    return data[:at] + b"\0" + data[at + 1 :]


def test_an_animated_avif_gives_its_first_frame_and_names_the_rest():
    frames = [Image.fromarray(np.roll(photo(), 30 * number, 1)) for number in (1, 2)]
    result = ppsd_dask.restore(saved(photo(), "AVIF", quality=40, save_all=True, append_images=frames), **LOW)
    assert psnr(photo(), result.image) > 28
    assert "2 further frames" in result.info.messages[0]


def test_an_avif_whose_item_outgrows_the_file_is_damaged_and_not_too_large():
    data = bytearray(saved(photo(), "AVIF", save_all=True, append_images=[Image.fromarray(photo()[::-1])]))
    struct.pack_into(">I", data, data.index(b"iinf") - 8, 0x30A5D1B3)
    with pytest.raises(ppsd_dask.InputError, match="damaged"):
        ppsd_dask.restore(bytes(data), **LOW)


def test_a_decoder_that_dies_fails_its_file_alone(ppsd):
    write({"in/a.jpg": JPEG, "in/b.avif": saved(photo(), "AVIF"), "in/c.jpg": JPEG})
    with mock.patch.object(avif, "isolated", lambda *_, **__: native.isolated(os.abort)):
        finished = ppsd("restore", "in", "-o", "out", "--json", "--effort", "low")
    assert counts(finished) == {"restored": 2, "failed": 1}
    assert "b.avif: its decoder crashed" in finished.err


def test_a_harmless_warning_neither_refuses_a_jpeg_nor_hides_a_hole():
    odd = with_odd_scan_header(JPEG)
    np.testing.assert_array_equal(ppsd_dask.restore(odd, **LOW).image, ppsd_dask.restore(JPEG, **LOW).image)
    for damaged in (odd[:1000] + odd[1500:], odd[:-400] + b"\xff\xd9"):
        with pytest.raises(ppsd_dask.InputError, match="damaged"):
            ppsd_dask.restore(damaged)


@pytest.mark.parametrize("progressive", [False, True])
def test_salvage_restores_what_there_is(ppsd, progressive):
    data = saved(photo(), "JPEG", quality=30, progressive=progressive)
    Path("cut.jpg").write_bytes(data[: len(data) * 7 // 10])
    ppsd("restore", "cut.jpg").assert_refused("cut.jpg", "--salvage")
    finished = ppsd("restore", "cut.jpg", "--salvage")
    assert (finished.status, "%" in finished.err, "missing" in finished.err) == (0, True, True), finished.err
    assert psnr(photo()[:48], np.asarray(Image.open("cut.restored.png"))[:48]) > 26


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_without_jpeglib_a_jpeg_restores_as_well(quality):
    data = saved(photo(), "JPEG", quality=quality)
    with mock.patch.object(codecs, "libjpeg_path", return_value=None):
        found = psnr(photo(), ppsd_dask.restore(data).image)
        with pytest.raises(ppsd_dask.InputError):
            ppsd_dask.restore(data[:-300] + b"\xff\xd9")
    assert found == pytest.approx(psnr(photo(), ppsd_dask.restore(data).image), abs=0.05)


def test_a_jpeg_xl_that_wraps_a_jpeg_is_restored_from_its_coefficients():
    wrapped = imagecodecs.jpegxl_encode_jpeg(JPEG)
    np.testing.assert_array_equal(ppsd_dask.restore(wrapped).image, ppsd_dask.restore(JPEG).image)
    np.testing.assert_array_equal(ppsd_dask.restore(imagecodecs.jpegxl_encode(photo(), lossless=True)).image, photo())


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "webp", "avif", "jxl"])
def test_captions_comments_and_extended_xmp_are_kept(ppsd, suffix):
    Path("in.jpg").write_bytes(JPEG)
    tags = ["-IPTC:Caption-Abstract=A caption", "-IPTC:CopyrightNotice=(c) Someone", "-Comment=A comment"]
    tags += [f"-XMP-dc:Source={'far ' * 20_000}away"]
    subprocess.run([program("exiftool"), "-q", *tags, "in.jpg"], check=True, stderr=subprocess.DEVNULL)
    finished = ppsd("restore", "in.jpg", "-o", f"out.{suffix}", "--effort", "low")
    assert "not kept" not in finished.err
    found = exiftool(f"out.{suffix}")
    assert {"A caption", "(c) Someone", "A comment"} <= {each for each in found.values() if isinstance(each, str)}
    assert found["Source"].endswith("far away")


def test_png_text_and_gamma_are_kept_or_named(ppsd):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 55556))
    chunks.add_itxt("Description", "Größe", zip=True)
    Path("in.png").write_bytes(saved(decoded(JPEG), "PNG", pnginfo=chunks))
    assert ppsd("restore", "in.png", "-o", "out.png").status == 0
    with Image.open("out.png") as result:
        assert (result.text["Description"], result.info["gamma"]) == ("Größe", 0.55556)
    assert "gamma" in ppsd("restore", "in.png", "-o", "out.tif").err


def test_a_resolution_given_only_in_exif_is_kept_and_a_gain_maps_xmp_is_not(tmp_path):
    exif = Image.Exif()
    exif[282], exif[283], exif[296] = 240, 240, 2
    xmp = b'<rdf:Description xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0" dc:title="kept"/>'
    result = ppsd_dask.restore(saved(photo(), "JPEG", exif=exif.tobytes(), xmp=xmp) + JPEG, **LOW)
    result.save(tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        assert image.info["dpi"] == pytest.approx((240, 240), abs=0.02)
        assert image.info["xmp"] == b'<rdf:Description dc:title="kept"/>'
    assert "an HDR gain map" in result.info.messages[0]


def test_a_raw_hevc_streams_colour_code_is_kept():
    encoder = av.CodecContext.create("libx265", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 160, 128, "yuv420p"
    encoder.options = {"x265-params": "log-level=none:pools=none:colorprim=bt2020:transfer=smpte2084"}
    packets = [*encoder.encode(av.VideoFrame.from_ndarray(photo(), "rgb24")), *encoder.encode(None)]
    assert ppsd_dask.restore(b"".join(map(bytes, packets)), **LOW).info.metadata.cicp == (9, 16)


def test_premultiplied_alpha_comes_out_straight():
    halved, stream = (
        np.dstack([np.rint(photo() * (128 / 255)), np.full((128, 160), 128)]).astype(np.uint8),
        io.BytesIO(),
    )
    pillow_heif.from_bytes("RGBa", (160, 128), halved.tobytes()).save(stream, quality=60)
    image = ppsd_dask.restore(stream.getvalue(), **LOW).image
    assert psnr(photo(), image[..., :3]) > 29
    assert (image[..., 3] == 128).all()


def test_opaque_ten_bit_alpha_is_opaque():
    deep = np.dstack([photo().astype(np.uint16) * 4, np.full((128, 160), 1023, np.uint16)])
    deep[0, 0, 3] = 0  # or the encoder drops the channel
    data = imagecodecs.avif_encode(deep, 40, bitspersample=10, speed=9)
    assert ppsd_dask.restore(data, **LOW).image[-1, -1, 3] == 65535


def test_an_avifs_clean_aperture_is_applied():
    """A box of the same length takes the place of its colour profile."""
    data = saved(photo(), "AVIF", quality=60, icc_profile=b"x" * 28)
    at = data.index(b"colrprof")
    data = bytearray(data[:at] + b"clap" + struct.pack(">IIIIiIiI", 100, 1, 80, 1, 10, 1, -4, 1) + data[at + 36 :])
    table = data.index(b"ipma") + 15
    data[table + 3 : table + data[table - 1]] = bytes(each | 0x80 for each in data[table + 3 : table + data[table - 1]])
    assert psnr(photo()[20:100, 40:140], ppsd_dask.restore(data, **LOW).image) > 30


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("a.cr2", b"II*\0\x10\0\0\0CR\2", ("camera raw", "develop")),
        ("a.nef", b"MM\0*\0\0\0\x08", ("camera raw", "develop")),
        ("a.mp4", b"\0\0\0\x18ftypisom", ("video", "ffmpeg")),
        ("a.mkv", b"\x1a\x45\xdf\xa3", ("video", "ffmpeg")),
    ],
)
def test_other_kinds_of_file_are_refused_by_name_with_the_next_step(ppsd, name, start, words):
    Path(name).write_bytes(start + bytes(600))
    ppsd("restore", name).assert_refused(name, *words)


def test_a_webp_beyond_the_librarys_limit_is_not_called_damaged():
    data = bytearray(saved(photo(), "WEBP", xmp=b"<x/>"))
    data[24:27] = (19_999).to_bytes(3, "little")
    with pytest.raises(ppsd_dask.InputError, match="too large: 20000x128"):
        ppsd_dask.restore(data)


def test_a_small_jpeg2000_cannot_claim_thousands_of_tiles():
    data = bytearray(saved(photo(), "JPEG2000", quality_layers=[20]))
    struct.pack_into(">II", data, data.index(b"\xff\x4f\xff\x51") + 24, 1, 1)
    with pytest.raises(ppsd_dask.InputError, match="20,480 tiles"):
        ppsd_dask.restore(data)
