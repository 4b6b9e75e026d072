"""On an S3 server and a web server that the tests start on loopback."""

import contextlib
import http.server
import io
import json
import os
import threading
from pathlib import Path
from unittest import mock
from urllib.parse import parse_qs

import fsspec
import numpy as np
import pytest
import tifffile
import zarr
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3 import s3_backends
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import ppsd_dask
from ppsd_dask.engine.opening import open_picture
from ppsd_dask.engine.settings import Settings
from ppsd_dask.engine.tiles import Tile
from ppsd_dask.geometry import Box
from ppsd_dask.storage import remote
from tests.support import contents, counts, grey, photo, write
from workflows.datasets import write_slide
from workflows.pictures import decoded, saved

JPEG = saved(photo(40, 48), "JPEG", quality=20)
LOW = "--effort", "low"
sent = []  # the length of each answer to a GET


@contextlib.contextmanager
def serving(server):
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with mock.patch.dict(os.environ, NO_PROXY="127.0.0.1", no_proxy="127.0.0.1"):
        yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()


def is_forbidden(request):
    """Two buckets give rights below `mine/` alone, and one of them no listing. S3 then hides that a key is missing."""
    bucket, _, key = request["PATH_INFO"][1:].partition("/")
    made = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].buckets
    if bucket not in ("shared", "unlisted") or bucket not in made:
        return False
    if not key:
        return bucket == "unlisted" or not parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0].startswith("mine/")
    is_hidden = key not in made[bucket].keys or "unreadable" in key
    return not key.startswith("mine/") or (is_hidden and request["REQUEST_METHOD"] in ("GET", "HEAD"))


@pytest.fixture(scope="module")
def s3():
    moto = DomainDispatcherApplication(create_backend_app)

    def counted(request, respond):
        if is_forbidden(request):
            respond("403 Forbidden", [("Content-Length", "0")])
            return []
        body = list(moto(request, respond))
        sent.extend(map(len, body) if request["REQUEST_METHOD"] == "GET" else ())
        return body

    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
    with (
        serving(make_server("127.0.0.1", 0, counted, threaded=True)) as address,
        mock.patch.dict(os.environ, keys, AWS_ENDPOINT_URL=address, AWS_DEFAULT_REGION="eu-west-1"),
    ):
        # Another module may have had a server of its own, which fsspec's instances and moto's buckets remember.
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        system = fsspec.filesystem("s3")
        if system.exists("bucket"):
            system.rm("bucket", recursive=True)
        system.mkdir("bucket", region_name="eu-west-1")
        yield system


@pytest.fixture
def web(ppsd):
    class Files(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(403) if "private" in self.path else super().send_head()

        def log_message(self, *_):
            pass

    with serving(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Files)) as address:
        yield address


def test_a_folder_in_a_bucket_is_restored_once_and_has_a_status(ppsd, s3):
    s3.pipe({"bucket/in/a/b.jpg": JPEG, "bucket/in/c.jpg": JPEG})
    command = "restore", "s3://bucket/in", "-o", "s3://bucket/out", "--json", *LOW
    assert counts(ppsd(*command)) == {"restored": 2}
    with mock.patch("ppsd_dask.datasets.reruns.stamp_for", side_effect=AssertionError):
        assert counts(ppsd(*command)) == {"already_done": 2}
    status = json.loads(ppsd("status", "s3://bucket/out", "--json").out)
    assert (status["state"], status["counts"]["restored"]) == ("finished", 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["r[12].zarr", "r?.zarr", "r*.zarr", "r*.tif"])
@pytest.mark.parametrize("folder", ["s3://bucket/literal", "memory://literal"])
def test_a_name_is_never_a_pattern(ppsd, s3, folder, name):
    write_slide(Path("slide.tif"), 64, 64)
    system, path = fsspec.core.url_to_fs(folder)
    others = {
        f"{path}/{each}": b"kept" for each in ("r1.zarr/zarr.json", "r1.zarr/0/c/0", "r1.tif", "r1.tif.partial/0")
    }
    system.pipe(others)
    for flags in ((), ("--overwrite",)):
        assert ppsd("restore", "slide.tif", "-o", f"{folder}/{name}", *LOW, *flags).status == 0
    assert {each: system.cat_file(each) for each in others} == others
    np.testing.assert_array_equal(
        ppsd_dask.restore(f"{folder}/{name}").image, ppsd_dask.restore("slide.tif", effort="low").image
    )


@pytest.mark.parametrize("output", ["s3://bukcet/out", "s3://bukcet/a.png", "s3://bukcet/a.zarr"])
def test_a_mistyped_bucket_is_not_created(ppsd, s3, output):
    write({"in/a.jpg": JPEG})
    ppsd("restore", "in/a.jpg" if "." in output else "in", "-o", output).assert_refused("bukcet does not exist")
    s3.invalidate_cache()
    assert "bukcet" not in s3.ls("")


@pytest.mark.parametrize("bucket", ["shared", "unlisted"])
def test_rights_to_a_prefix_are_enough(ppsd, s3, bucket):
    s3.mkdir(bucket, region_name="eu-west-1")
    write({"in/a.jpg": JPEG})
    command = "restore", "in", "--json", *LOW, "-o"
    assert counts(ppsd(*command, f"s3://{bucket}/mine/out")) == {"restored": 1}
    assert counts(ppsd(*command, f"simplecache::s3a://{bucket}/mine/out")) == {"already_done": 1}
    ppsd("restore", "in/a.jpg", "-o", f"s3://{bucket}/theirs/a.png", *LOW).assert_refused("denied", "403")

    s3.pipe(f"{bucket}/mine/unreadable.png", b"kept")
    assert ppsd("restore", "in/a.jpg", "-o", f"s3://{bucket}/mine/unreadable.png", *LOW).status == 1
    assert s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_object(bucket, "mine/unreadable.png").value == b"kept"


def test_a_large_result_is_sent_in_parts(s3, tmp_path):
    (tmp_path / "large").write_bytes(data := bytes(range(256)) * 45_000)
    with mock.patch.object(remote, "_UPLOAD_PART", 5 * 2**20):
        remote.upload(str(tmp_path / "large"), "s3://bucket/a::b", "large.partial")
    assert s3.info("bucket/a::b")["ETag"].endswith('-3"')
    assert remote.read_bytes("s3://bucket/a::b") == data


def test_a_tile_task_reads_little_more_than_its_tiles(s3, tmp_path):
    data = write_slide(tmp_path / "slide.tif", 8192, 8192).read_bytes()
    s3.pipe("bucket/slide.tif", data)
    settings = Settings.of(effort="low")
    sent.clear()
    source = open_picture("s3://bucket/slide.tif", settings)
    assert sum(sent) < len(data) / 8  # the header, and the detector's sample windows
    sent.clear()
    Tile.of(source, Box(1024, 1024, 2048, 2048), source.info.samples, settings.options).load()
    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        touched = np.reshape(tiff.pages[0].databytecounts, (32, 32))[3:9, 3:9].sum()
    assert touched <= sum(sent) <= 1.1 * touched


def test_a_403_is_one_line(ppsd, web):
    ppsd("restore", f"{web}/private.jpg", "-o", "a.png").assert_refused("private.jpg", "403")


def test_a_zarr_on_the_web_that_has_changed_is_not_already_done(ppsd, web):
    array = zarr.create_array("in.zarr", data=decoded(saved(grey(), "JPEG", quality=20)), chunks=(64, 64))
    command = "restore", f"{web}/in.zarr", "-o", "out.png", *LOW
    assert ppsd(*command).status == 0
    assert "already done" in ppsd(*command).err
    array[70, 70] = 0
    before = contents(Path())
    ppsd(*command).assert_refused("another input")
    assert contents(Path()) == before
