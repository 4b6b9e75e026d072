"""Units and the objective's power."""

from xml.etree import ElementTree

import openslide
import pytest
import tifffile

from ppsd_dask.picture.metadata import SYMBOLS, Axis, Metadata, unit_named
from tests.formats.support import convert, info_of, opened, save
from tests.support import grey, photo

pytestmark = pytest.mark.usefixtures("ppsd")
AS_IT_IS = "--assume-quality", "none"


def test_units_are_known_however_they_are_typed():
    spellings = {
        "micrometer": ["microns", "Micron", "um", "\\u00B5m", "\N{GREEK SMALL LETTER MU}m", "micrometres"],
        "millisecond": ["msec", "ms", "milliseconds", "msecs"],
        "microsecond": ["usec", "µs", "µsec"],
        "second": ["sec", "s", "Seconds", "sec."],
        "minute": ["min", "mins"],
        "hour": ["hr", "hours"],
        "inch": ["inches"],
        None: ["pixels", "Mm", "furlong", "", None],
    }
    for name, typed in spellings.items():
        assert {unit_named(each) for each in typed} == {name}
    assert [unit_named(each) for each in SYMBOLS.values()] == list(SYMBOLS)


def ome_pixels(ppsd, **facts):
    frames = grey(16, 16)[None].repeat(2, axis=0)
    tifffile.imwrite("in.tif", frames, imagej=True, resolution=(4, 2), metadata={"axes": "TYX", **facts})
    done = ppsd("restore", "in.tif", "-o", "out.ome.tif", *AS_IT_IS)
    return ElementTree.fromstring(tifffile.tiffcomment("out.ome.tif")).find(".//{*}Pixels").attrib, done.err


def test_imagejs_units_reach_ome(ppsd):
    found, _ = ome_pixels(ppsd, unit="microns", yunit="nm", finterval=50, tunit="msec")
    told = [(float(found[key]), found[f"{key}Unit"]) for key in ("TimeIncrement", "PhysicalSizeX", "PhysicalSizeY")]
    assert told == [(50, "ms"), (0.25, "µm"), (0.5, "nm")]


def test_an_unknown_unit_is_not_taken_for_another(ppsd):
    found, said = ome_pixels(ppsd, finterval=50, tunit="heartbeats")
    assert "TimeIncrement" not in found
    assert "the step along t, whose unit is not known" in said


def slide(across, down):
    axes = Axis("y", down, "micrometer"), Axis("x", across, "micrometer")
    return info_of(photo(32, 32), Metadata(axes=axes, magnification=20).completed(), is_tiled=True)


def test_openslide_reads_the_objective_and_so_do_we():
    assert save("a.tif", photo(32, 32), slide(0.499, 0.499)) == ()
    assert convert("a.tif", "b.ome.tif") == convert("b.ome.tif", "c.tif") == ()
    for name in ("a.tif", "c.tif"):
        with openslide.OpenSlide(name) as result:
            told = [float(result.properties[f"openslide.{key}"]) for key in ("objective-power", "mpp-x", "mpp-y")]
        assert told == pytest.approx([20, 0.499, 0.499])


def test_oblong_pixels_matter_more_than_the_objective():
    save("a.tif", photo(32, 32), slide(0.25, 0.5))
    with openslide.OpenSlide("a.tif") as result:
        assert [float(result.properties[f"openslide.mpp-{axis}"]) for axis in "xy"] == pytest.approx([0.25, 0.5])
    assert opened("a.tif").info.metadata.magnification == 20
