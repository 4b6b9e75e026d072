"""Passwords and queries of URLs reach the server, and nothing else."""

import http.server
import io
import json
import threading
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image

from tests.datasets.test_drop_in import QUICK, jpeg, shard
from tests.support import contents, counts

FILES = {"/a.jpg": jpeg(), "/s.tar": shard(0), "/bad.jpg": jpeg()[:200], "/get": jpeg(30)}
ASKED = []


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        path, _, query = self.path.partition("?")
        ASKED.append(self.path)
        data = FILES.get(path) if "SECRET" in query and self.headers["Authorization"] else None
        self.send_response(200 if data else 404)
        self.send_header("Content-Length", len(data or b""))
        self.send_header("ETag", '"1"')
        self.end_headers()
        self.wfile.write(data if data and self.command == "GET" else b"")

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def signed():
    """Gives a function from a path and a signature to a URL."""
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield (
            lambda path, signature=1: (
                f"http://me:SECRET{signature}@127.0.0.1:{server.server_port}/{path}{'&' if '?' in path else '?'}"
                f"X-Amz-Signature=SECRET/{signature}{{a,b}}.png"
            )
        )
        server.shutdown()


def assert_no_leak(*runs):
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert not [path for path in files if "SECRET" in str(path) or b"SECRET" in path.read_bytes()]
    assert not [run for run in runs if "SECRET" in run.out + run.err]


def test_a_run_and_a_rerun_with_fresh_signatures(ppsd, signed):
    def restore(signature):
        urls = [signed(each, signature) for each in ("a.jpg", "s.tar", "bad.jpg", "gone.jpg", "get?id=1", "get?id=2")]
        return ppsd("restore", *urls, "-o", "out", "--report", "run.html", "--json", *QUICK)

    first, second, status = restore(1), restore(2), ppsd("status", "out", "--json")
    assert (counts(first), counts(second)) == ({"restored": 4, "failed": 2}, {"already_done": 4, "failed": 2})
    names = sorted(each.name for each in Path("out").glob("[!.]*"))
    assert (len(names), names[0], names[-1]) == (4, "a.png", "s.tar")
    assert sum(json.loads(status.out)["counts"].values()) == 6
    assert_no_leak(first, second, status, ppsd("status", "out", "--failed"))


def test_single_files_surveys_and_inspections(ppsd, signed):
    urls = [signed(each) for each in ("a.jpg", "s.tar", "gone.jpg")]
    runs = [
        ppsd("restore", urls[0], "--format", "same", *QUICK),
        ppsd("restore", urls[1], *QUICK),
        ppsd("inspect", urls[0], "--json", *QUICK),
        ppsd("inspect", urls[1], "--json", *QUICK),
        ppsd("survey", *urls, "-o", "rows.csv", "--report", "survey.html", *QUICK),
        ppsd("inspect", urls[2]),
    ]
    assert [run.status for run in runs] == [0, 0, 0, 0, 1, 1]
    assert Image.open(io.BytesIO(Path("a.restored.jpg").read_bytes())).format == "JPEG"
    assert Path("s.restored.tar").exists()
    assert_no_leak(*runs)


def test_a_signed_zarr_store_gets_its_query_as_given_with_every_key(ppsd, signed, monkeypatch):
    zarr.create_array("in.zarr", data=np.asarray(Image.open(io.BytesIO(jpeg()))), chunks=(32, 32, 3))
    for name, data in contents(Path("in.zarr")).items():
        monkeypatch.setitem(FILES, f"/in.zarr/{name}", data)
    url, ASKED[:] = signed("in.zarr?sig=a%2Fb%3d%7E"), []
    runs = [
        ppsd("restore", url, "-o", "remote.zarr", "--report", "run.html", "--json", *QUICK),
        ppsd("restore", "in.zarr", "-o", "local.zarr", *QUICK),
        ppsd("survey", url, "-o", "rows.csv", *QUICK),
        ppsd("restore", url.replace("in.zarr", "gone.zarr"), "-o", "gone.png", *QUICK),
    ]
    assert [run.status for run in runs] == [0, 0, 0, 1], runs
    assert {each.partition("?")[2] for each in ASKED} == {url.partition("?")[2]}
    np.testing.assert_array_equal(zarr.open("remote.zarr")["0"], zarr.open("local.zarr")["0"])
    assert_no_leak(*runs)
