"""Slow, busy and plain web servers, a proxy, and chained URLs. Every server is on loopback."""

import contextlib
import gzip
import http.server
import io
import os
import re
import tarfile
import threading
import time
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppsd_dask.errors import printable, reason
from ppsd_dask.storage import file_name, remote, web
from ppsd_dask.storage.urls import canonical, identity, simplified
from tests.support import photo
from workflows.pictures import saved

DATA = np.random.default_rng(0).bytes(3_000_000)


class Handler(http.server.BaseHTTPRequestHandler):
    """Each request takes the next quirk of `server.quirks`: a status, a redirect, "cut", "slow" or "silent"."""

    def do_GET(self):
        server = self.server
        quirk = server.quirks.pop(0) if server.quirks else None
        server.asked.append((time.monotonic(), self.path))
        if quirk == "silent":
            return time.sleep(0.6)
        if isinstance(quirk, dict):
            return self.answer(302, b"", quirk)
        if isinstance(quirk, int):
            return self.answer(quirk, b"", {"Retry-After": server.retry_after})
        data, wanted = server.data, re.match(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if not (wanted and server.knows_ranges):
            return self.answer(200, data, {}, quirk)
        start, end = int(wanted[1]), min(int(wanted[2] or len(data)) + 1, len(data))
        if start >= len(data):
            return self.answer(416, b"", {"Content-Range": f"bytes */{len(data)}"})
        return self.answer(206, data[start:end], {"Content-Range": f"bytes {start}-{end - 1}/{len(data)}"}, quirk)

    do_HEAD = do_GET

    def answer(self, status, body, headers, quirk=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **self.server.headers, **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        step = len(body) // 8 + 1
        with contextlib.suppress(ConnectionError):
            for at in range(0, len(body) // (2 if quirk == "cut" else 1) if self.command == "GET" else 0, step):
                self.wfile.write(body[at : at + step])
                self.server.sent += len(body[at : at + step])
                time.sleep(0.1 if quirk == "slow" else 0)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(web, "FIRST_PAUSE", 0.001)
    web.WebFileSystem.clear_instance_cache()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as made:
        vars(made).update(data=DATA, quirks=[], asked=[], sent=0, knows_ranges=True, retry_after="", headers={})
        made.url = f"http://127.0.0.1:{made.server_port}/a"
        threading.Thread(target=made.serve_forever, args=(0.01,), daemon=True).start()
        yield made
        made.shutdown()
    web.WebFileSystem.clear_instance_cache()


def test_only_silence_ends_a_download(server, monkeypatch):
    monkeypatch.setattr(web, "SILENCE_SECONDS", 0.4)
    server.quirks = ["slow"]
    assert remote.read_bytes(server.url) == DATA
    with remote.filesystem(server.url) as (system, _):
        assert system._session.timeout.total is None
    server.quirks = ["silent"]
    with pytest.raises(OSError, match=r"silent for 0\.4 seconds"):
        remote.read_bytes(server.url)


def test_a_busy_server_is_asked_again_when_it_says(server):
    server.quirks, server.retry_after = [429], "1"
    assert remote.read_bytes(server.url) == DATA
    assert server.asked[1][0] - server.asked[0][0] >= 1
    server.quirks, server.retry_after = [503, 502, 500], "Thu, 01 Jan 2015 00:00:00 GMT"
    assert remote.exists(server.url)


@pytest.mark.parametrize(("status", "tries"), [(503, 7), (403, 1)])
def test_tries_are_bounded(server, status, tries):
    server.quirks = [status] * 100
    for _ in range(2):
        with pytest.raises(OSError, match=f"answered {status}"):
            remote.open_binary(server.url)
    assert len(server.asked) == tries + 1


def test_a_missing_file_is_not_found(server):
    server.quirks = [404]
    with pytest.raises(FileNotFoundError):
        remote.open_binary(server.url)


@pytest.mark.parametrize("knows_ranges", [True, False])
def test_a_download_that_breaks_off_is_completed(server, knows_ranges):
    server.quirks, server.knows_ranges = ["cut", "cut"], knows_ranges
    assert remote.read_bytes(server.url) == DATA
    assert not knows_ranges or server.sent < 1.5 * len(DATA)


def test_the_environments_proxy_is_used(server, monkeypatch):
    monkeypatch.setenv("http_proxy", server.url.removesuffix("/a"))
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as origin:  # which never answers
        assert remote.read_bytes(url := f"http://127.0.0.1:{origin.server_port}/b") == DATA
    assert [path for _, path in server.asked] == [url]


@pytest.mark.parametrize("knows_ranges", [True, False])
def test_a_long_read_takes_few_requests_and_nothing_twice(server, knows_ranges):
    server.knows_ranges = knows_ranges
    with remote.open_binary(server.url) as file:
        assert b"".join(iter(lambda: file.read(512), b"")) == DATA
    assert len(server.asked) <= 6
    assert server.sent == len(DATA)


@pytest.mark.parametrize("place", ["ranges", "plain", "memory"])
@given(reads=st.lists(st.tuples(st.integers(0, 310_000), st.integers(0, 100_000)), max_size=3))
def test_any_reads_give_the_files_bytes(server, place, reads):
    server.knows_ranges, server.data = place == "ranges", (data := DATA[:300_000])
    fsspec.filesystem("memory").pipe("web/a", data)
    url, expected = "memory://web/a" if place == "memory" else server.url, [data[a : a + n] for a, n in reads]
    with remote.open_binary(url) as file:
        assert [file.read(length) for at, length in reads if file.seek(at) == at] == expected
        assert file.seek(0, os.SEEK_END) == len(data)
    assert remote.read_ranges(url, reads) == expected


@pytest.mark.parametrize("redirected", [False, True])
def test_a_signed_address_is_sent_as_it_was_given(server, redirected):
    signed = "/%7Ea%2Fb%3a.jpg?Credential=k%2F1%2Fs3&Signature=x%2By%3D&name=a%3Bb+c~"
    for ask in (remote.read_bytes, remote.exists, remote.signature):
        server.quirks = [{"Location": f"/a{signed}"}] if redirected else []
        ask(server.url if redirected else server.url + signed)
        assert server.asked[-1][1] == f"/a{signed}"


def test_what_http_cannot_carry_is_escaped(server):
    server.quirks = [{"Location": "/b c"}]
    assert remote.read_bytes(f"{server.url} \u00e9 100%.jpg") == DATA
    assert [path for _, path in server.asked] == ["/a%20%C3%A9%20100%25.jpg", "/b%20c"]


@pytest.mark.parametrize("knows_ranges", [True, False])
@pytest.mark.parametrize("suffix", [".tar.gz?sig=1", ".jpg"])
def test_an_encoding_is_undone_unless_it_is_the_files_own(server, knows_ranges, suffix):
    server.data, server.headers = gzip.compress(DATA[:300_000]), {"Content-Encoding": "gzip", "ETag": "1"}
    server.knows_ranges, expected = knows_ranges, DATA[:300_000] if suffix == ".jpg" else server.data
    with remote.open_binary(server.url + suffix) as file:
        assert (file.seek(200_000), file.read(9), file.seek(0, os.SEEK_END)) == (
            200_000,
            expected[200_000:][:9],
            len(expected),
        )
    assert remote.read_bytes(server.url + suffix) == expected


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("https://me:hush@h:8/a.jpg?sig=hush/x y#hush", "https://h:8/a.jpg"),
        ("HTTP://hush@h/a@2x.jpg", "HTTP://h/a@2x.jpg"),
        ("sftp://me:hu/sh@hush@h/a?.jpg", "sftp://h/a?.jpg"),
        ("zip://a?.jpg::https://me:hush@h/a.zip?hush", "zip://a?.jpg::https://h/a.zip"),
        ("http://[::1]:8/a@b.jpg", "http://[::1]:8/a@b.jpg"),
        ("http://h:8/a@b.jpg", "http://h:8/a@b.jpg"),
        ("abfs://box@account/a#1.jpg", "abfs://box@account/a#1.jpg"),
        ("me:you@home/what?.jpg", "me:you@home/what?.jpg"),
    ],
)
def test_a_location_is_shown_without_its_secrets_and_with_all_else(location, shown):
    assert printable(location) == shown
    assert reason(OSError(f"cannot get '{location.replace(' ', '%20')}', sorry")) == f"cannot get '{shown}', sorry"


def test_a_signature_does_not_tell_inputs_apart_and_other_parameters_do():
    first, again, other = (f"https://h/get.jpg?id={each}" for each in ("1&X-Amz-Date=1", "1&X-Amz-Date=2", "2"))
    assert identity(first) == identity(again) != identity(other)
    assert file_name(first, distinct=True) == file_name(again, distinct=True) != file_name(other, distinct=True)


def test_an_evaluation_and_a_listed_script_show_no_secret(ppsd, server):
    server.data, url = saved(photo(40, 48), "PNG"), server.url.replace("//", "//me:hush@") + ".png?sig=hush/1"
    Path("c.yaml").write_text("type: slurm")
    evaluate = "evaluate", url, "--codec", "jpeg:quality=10", "--effort", "low"
    runs = [
        ppsd(*evaluate, "--csv", "e.csv", "--report", "e.html", "--json"),
        ppsd("submit", "--cluster", "c.yaml", "--dry-run", "--", "restore", url, "-o", "b.png"),
    ]
    server.quirks = [403] * 100
    runs += [ppsd(*evaluate), ppsd("restore", "--list", url)]
    assert [each.status for each in runs] == [0, 0, 1, 2]
    for text in (*(each.out + each.err for each in runs), Path("e.csv").read_text(), Path("e.html").read_text()):
        assert ("/a.png" in text, "hush" in re.sub('"data:.*?"', "", text)) == (True, False), text


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("in/a.jpg", content)
    return stream.getvalue()


def test_chained_urls_are_read_and_never_stale(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for content in (b"first", b"the second"):
        Path("a.zip").write_bytes(zipped(content))
        Path("a.jpg").write_bytes(content)
        with tarfile.open("a.tar.gz", "w:gz") as archive:
            archive.add("a.jpg")
        for url in ("zip://in/a.jpg::a.zip", "tar://a.jpg::file://a.tar.gz", "simplecache::file://a.jpg"):
            with remote.open_binary(url) as file:
                assert file.read() == remote.read_bytes(url) == content
    assert remote.list_folder("zip://in::a.zip") == [("a.jpg", False)]
    server.data, server.quirks = zipped(b"far"), [503]
    assert remote.read_bytes(f"zip://in/a.jpg::simplecache::{server.url}") == b"far"
    with pytest.raises(OSError, match="in an archive"):
        remote.upload("a.jpg", "zip://b.jpg::a.zip", "b.partial")


@pytest.mark.parametrize(
    "spellings",
    [
        [
            "s3://b/k/a.jpg",
            "s3a://b//k/./a.jpg",
            "simplecache::S3://b/k/a.jpg/",
            "filecache::blockcache::s3://b/k/a.jpg",
        ],
        ["gs://b/a::c", "gcs://b/a::c"],
        ["http://h/a b", "http://u:p@H:80/c/../a%20b?Expires=1&Signature=2#top"],
        ["memory://a", "memory:///a"],
        ["{}/a", "file://{}/a", "local://a", "simplecache::file://localhost{}//a"],
        ["zip://a::{}/z", "zip:///a::z", "zip://a::simplecache::file://z"],
    ],
)
def test_all_spellings_of_an_object_have_one_canonical_form(spellings):
    here = Path.cwd().as_posix()
    assert {canonical(each.format(here)) for each in spellings} == {spellings[0].format(here)}


def test_different_objects_stay_apart():
    assert len({canonical(each) for each in ("s3://b/a", "s3://b/A", "gs://b/a", "http://b/a", "http://b/a?1")}) == 5
    assert simplified("simplecache::s3a://b//k") == "s3://b//k"
