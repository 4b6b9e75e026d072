import struct
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from ppsd_dask.picture.metadata import Metadata, xmp
from ppsd_dask.picture.metadata.exif import EXIF, MAKER_NOTE, as_exif, from_exif
from tests.formats.support import convert, info_of, opened, save
from tests.support import exiftool, photo, program

pytestmark = pytest.mark.usefixtures("ppsd")
PHOTO = photo(32, 48)


def camera_exif(order):
    """With a maker note as Canon's are: a directory that finds its values by their place in the whole EXIF."""

    def directory(*entries):
        listed = b"".join(struct.pack(f"{order}HHII", *each) for each in entries)
        return struct.pack(f"{order}H", len(entries)) + listed + bytes(4)

    comment = b"UNICODE\0" + "Grüße".encode("utf-16-le" if order == "<" else "utf-16-be")
    parts = {
        0: (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(f"{order}I", 8),
        8: directory((271, 2, 6, 100), (305, 2, 8, 110), (34665, 4, 1, 140), (40091, 1, 10, 120)),
        100: b"Canon\0",
        110: b"Editor1\0",
        120: "Lake\0".encode("utf-16-le"),
        140: directory((33434, 5, 1, 200), (37500, 7, 40, 300), (37510, 7, len(comment), 210), (40965, 4, 1, 240)),
        200: struct.pack(f"{order}II", 1, 250),
        210: comment,
        240: directory((1, 2, 4, struct.unpack(f"{order}I", b"R98\0")[0])),
        300: directory((9, 2, 12, 320)),
        320: b"Ada Example\0".ljust(20, b"\0"),
    }
    data = b""
    for at, part in parts.items():
        data = data.ljust(at, b"\0") + part
    return data


@pytest.mark.parametrize(("order", "quality"), [("<", 100), (">", 100), ("<", 90)])
def test_a_maker_note_and_the_rest_of_exif_go_into_tiff_and_out_again(order, quality):
    save("a.tif", PHOTO, info_of(PHOTO, Metadata(exif=camera_exif(order))), quality)
    convert("a.tif", "b.jpg")
    expected = {"OwnerName": "Ada Example", "ExposureTime": 0.004, "UserComment": "Grüße"}
    expected |= {"InteropIndex": "R98", "CreatorTool": "Editor1", "XPTitle": "Lake", "Warning": None}
    for found in map(exiftool, ["a.tif", "b.jpg"]):
        assert {key: found.get(key) for key in expected} == expected


def test_a_maker_note_that_cannot_be_moved_is_named():
    exif = from_exif(camera_exif("<"), (271, EXIF))
    notes = exif[EXIF]
    notes[MAKER_NOTE] = notes[MAKER_NOTE]._replace(pinned_at=100_000)
    save("a.tif", PHOTO, info_of(PHOTO, Metadata(exif=as_exif(exif, "<"))))
    info = opened("a.tif").info
    assert info.left_out == ("the camera's maker note, which cannot be moved",)
    assert len(info.metadata.exif) < 300


@settings(max_examples=60)
@given(st.dictionaries(st.integers(4, 339), st.integers(0, 255), max_size=6), st.integers(0, 340))
def test_damaged_exif_is_copied_as_far_as_it_is_sound(changes, length):
    damaged = bytes(changes.get(at, value) for at, value in enumerate(camera_exif(">")))[:length]
    codes = (271, 305, EXIF)
    found = from_exif(damaged, codes)
    assert from_exif(as_exif(found, "<"), codes) == found
    assert Metadata(exif=damaged or None).oriented(6).orientation == 6


def packet(inner, padding=0):
    names = 'xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:photoshop="http://ns.adobe.com/photoshop/1.0/"'
    return (
        '<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description rdf:about="" {names} xmp:Rating="4">{inner}<xmp:Label>Grün</xmp:Label></rdf:Description>'
        f'</rdf:RDF></x:xmpmeta>{" " * padding}<?xpacket end="w"?>'
    ).encode()


def test_a_long_xmp_leaves_its_small_properties_where_every_reader_looks():
    history = "x" * 150_000
    save("a.jpg", PHOTO, info_of(PHOTO, Metadata(xmp=packet(f"<photoshop:History>{history}</photoshop:History>"))))
    with Image.open("a.jpg") as image:  # which knows no extensions
        assert b'xmp:Rating="4"' in image.info["xmp"]
        assert "Grün".encode() in image.info["xmp"]
    convert("a.jpg", "b.png")
    for found in map(exiftool, ["a.jpg", "b.png"]):
        assert (found["Rating"], found["Label"], found["History"]) == (4, "Grün", history)


def test_padding_needs_no_extension_and_broken_xml_is_kept_in_one():
    assert xmp.split(packet("", 70_000), 65_000) == (packet(""), b"")
    assert xmp.split(broken := packet("<a>" * 30_000), 65_000)[1] == broken


@pytest.mark.parametrize("name", ["a.tif", "a.avif", "a.jxl"])
def test_pixels_that_were_not_turned_keep_their_orientation(name):
    save(name, PHOTO, info_of(PHOTO, Metadata(keeps_orientation=True).oriented(6)))
    assert (opened(name).info.orientation, opened(name).info.shape) == (6, (32, 48))
    if name == "a.jxl":
        subprocess.run([program("djxl"), name, "b.png"], check=True, capture_output=True)
        assert Image.open("b.png").size == (32, 48)
