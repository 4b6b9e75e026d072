import dataclasses
import io
import pickle

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import ppsd_dask as ppsd
from ppsd_dask.formats import SINKS, sink_for, sink_like
from ppsd_dask.formats.layout import lay_out
from ppsd_dask.geometry import as_stored
from ppsd_dask.picture.source import Info, Samples
from ppsd_dask.picture.stack import Arrangement, Stack

PIXELS = np.random.default_rng(0).integers(0, 256, (24, 40, 3), np.uint8)
RGB = Info("JPEG", (24, 40), 3, "rgb")
FILES = [name for name, each in SINKS.items() if not each.is_store]


def laid_out(sink, info, quality=None, **options):
    return lay_out(sink, "x", info, info.samples, Arrangement(info.result_channels), quality, **options)


def written(sink, pixels, info, quality=100, stamp="", **options):
    laid_out(sink, info, quality, **options).write(file := io.BytesIO(), pixels, stamp, quality, 1)
    return file.getvalue()


@pytest.mark.parametrize("name", FILES)
def test_a_sink_knows_its_own_files_and_leaves_out_an_empty_stamp(name):
    sink = SINKS[name]
    data = written(sink, PIXELS, RGB)
    assert sink_like(data[:64]) == SINKS[sink.family]
    assert sink_for("A" + sink.suffixes[0].upper()) == sink == pickle.loads(pickle.dumps(laid_out(sink, RGB))).sink
    assert data.count(b"ppsd") == (name == "ome-tiff")  # whose XML names its creator
    assert b"the stamp" in written(sink, PIXELS, RGB, stamp="the stamp")


@pytest.mark.parametrize("name", ["png", "tiff", "webp", "avif", "heic"])
@pytest.mark.parametrize("orientation", [2, 5, 6, 7])
def test_a_member_is_stored_as_its_input_was(name, orientation):
    stored = as_stored(PIXELS, orientation)
    info = dataclasses.replace(RGB, shape=stored.shape[:2], orientation=orientation)
    data = written(SINKS[name], PIXELS, info, keeps_orientation=True)
    if name == "heic":
        import pillow_heif

        assert np.array_equal(pillow_heif.open_heif(data), PIXELS)
        assert b"irot" in data or b"imir" in data
    else:
        assert np.array_equal(
            getattr(imagecodecs, f"{name}_decode")(data) if name != "tiff" else tifffile.imread(io.BytesIO(data)),
            stored,
        )
        assert np.array_equal(ImageOps.exif_transpose(Image.open(io.BytesIO(data))), PIXELS)


def test_a_bare_codestream_stays_one_and_keeps_its_depth():
    values = PIXELS[..., :1].astype(np.uint16) * 15
    sink = sink_like(imagecodecs.jpeg2k_encode(values[..., 0], codecformat="j2k"))
    info = Info("JPEG 2000", (24, 40), 1, samples=Samples.of_bits(12))
    data = written(sink, values * 16, info, stamp="the stamp")
    assert data.startswith(b"\xff\x4f\xff\x51")
    assert np.array_equal(imagecodecs.jpeg2k_decode(data), values[..., 0])
    assert [name for name in FILES if laid_out(SINKS[name], info, keeps_orientation=True).is_faithful] == [
        "avif",
        "jxl",
        "heic",
        "jp2",
    ]


def test_stacks_go_where_all_their_planes_fit():
    slices, pages = Stack("z", (2,), ()), Stack("z", (2,), (), are_pages=True, is_uniform=False)
    assert [name for name, each in SINKS.items() if each.holds(slices)] == ["tiff", "ome-tiff", "zarr"]
    assert [name for name, each in SINKS.items() if each.holds(pages)] == ["tiff"]
    assert lay_out(SINKS["tiff"], "x", RGB, RGB.samples, Arrangement(3, "z", (2,)), None).sink.name == "ome-tiff"
    with pytest.raises(ppsd.OutputError, match="x: WebP holds up to 16383 pixels a side"):
        laid_out(SINKS["webp"], dataclasses.replace(RGB, shape=(1, 20000)))
