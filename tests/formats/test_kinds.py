"""What a file is, by its first bytes."""

import io
import tarfile

import pytest

import ppsd_dask
from ppsd_dask.formats import is_image_head
from tests.support import photo
from workflows.pictures import saved


def tar_of(name):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo(name))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("start", "kind"), [(b"%PDF-1.7\n", "PDF"), (b"PK\3\4", "ZIP"), (b"PAR1", "Parquet"), (tar_of("GIF89a"), "tar")]
)
def test_a_container_is_no_picture_and_is_told_what_takes_it(start, kind):
    assert not is_image_head(start)
    with pytest.raises(ppsd_dask.InputError, match=f"{kind}.*holds images.*ppsd restore or restore_files"):
        ppsd_dask.restore(start + bytes(600))


def test_members_are_told_by_their_content():
    assert is_image_head(saved(photo(16, 16), "JPEG")[:512])
    assert not is_image_head(b'{"label": 3}')
    assert not is_image_head(b"II*\0".ljust(128, b"\0") + b"DICM")
