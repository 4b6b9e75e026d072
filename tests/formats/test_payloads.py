"""A file that holds more than ppsd can write back keeps its bytes wherever it keeps its type."""

import zipfile
from pathlib import Path

import pytest
from PIL import Image

from ppsd_dask.formats import open_source
from ppsd_dask.picture.limits import Limits
from tests.support import photo, write
from workflows.pictures import saved

JPEG = saved(photo(32, 48), "JPEG", quality=15)
WEBP = saved(photo(32, 48), "WEBP", quality=15)
CLIP = b"\0\0\0\x18ftypmp42" + bytes(range(200))


def with_segment(marker, body):
    return JPEG[:2] + bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2, "big") + body + JPEG[2:]


PAYLOADS = {
    "stereo.jpg": saved(photo(32, 48), "MPO", quality=15, save_all=True, append_images=[Image.new("RGB", (48, 32))]),
    "frames.jpg": JPEG * 3,
    "motion.jpg": JPEG + CLIP,
    "flir.jpg": with_segment(0xE1, b"FLIR\0\1\0\0FFF\0" + bytes(range(99))),
    "drone.jpg": with_segment(0xE3, bytes(range(1, 99))),
    "motion.webp": WEBP + CLIP,
}


def test_payloads_keep_their_bytes_and_plain_files_are_restored(ppsd):
    files = {**PAYLOADS, "padded.jpg": JPEG + bytes(500), "web.jpg": with_segment(0xEC, b"Ducky\0\1\0\4\0\0\0\x3c")}
    write({f"in/{name}": data for name, data in files.items()})
    with zipfile.ZipFile("in.zip", "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    quick = "--method", "classic", "--effort", "low"
    assert ppsd("restore", "in", "-o", "out", "--format", "same", *quick).status == 0
    assert ppsd("restore", "in.zip", "-o", "out.zip", *quick).status == 0
    with zipfile.ZipFile("out.zip") as archive:
        for name, data in files.items():
            assert (Path("out", name).read_bytes() == data) == (archive.read(name) == data) == (name in PAYLOADS), name


@pytest.mark.parametrize("name", PAYLOADS)
def test_a_payload_is_named_where_it_is_left_out(name):
    info = open_source(PAYLOADS[name], Limits()).info
    assert info.payloads[0] in info.messages[0]
