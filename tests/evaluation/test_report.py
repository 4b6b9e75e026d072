import html
import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.support import photo, program, write
from workflows.pictures import saved

QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run "
    "--disable-background-networking --disable-component-update --disable-sync"
)
DRIVE = """<script>addEventListener("load", () => {
  const find = (name) => document.querySelector(name);
  const set = (name, value) => { find(name).value = value; find(name).dispatchEvent(new Event("input")); };
  set(".divider", 25);
  const clip = find(".before").style.clipPath;
  set(".zoom", 3);
  const loaded = [...document.images].map((image) => image.naturalWidth > 0);
  const cells = [...document.querySelectorAll("td")].map((cell) => cell.textContent.trim());
  document.title = JSON.stringify({clip, loaded, width: find(".after").width, cells});
})</script>"""
NAME = "<img src=x onerror=alert(1)> $a_$"


def as_a_browser_shows(report):
    page, folder = Path(report).read_text(), Path.cwd()
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    Path("driven.html").write_text(page + DRIVE)
    flags = [*QUIET.split(), f"--user-data-dir={folder / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [program("chromium"), *flags, "--dump-dom", (folder / "driven.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))


@pytest.mark.slow
def test_the_evaluation_report_works_in_a_browser_and_names_stay_text(ppsd):
    write({f"{NAME}.png": saved(photo(), "PNG")})
    codecs = "--codec", "jpeg:quality=10", "--codec", "jpeg:quality=40"
    assert ppsd("evaluate", f"{NAME}.png", *codecs, "--report", "r.html").status == 0
    seen = as_a_browser_shows("r.html")
    assert (seen["clip"], seen["loaded"], seen["width"]) == ("inset(0px 120px 0px 0px)", [True] * 6, 480)
    assert seen["cells"][0] == f"{NAME}.png"


def test_the_run_report_has_counts_failures_and_a_bounded_sample(ppsd):
    write({f"in/{number}.jpg": saved(photo(), "JPEG", quality=10 + number) for number in range(14)})
    write({f"in/{NAME}.jpg": b"\xff\xd8\xff"})
    command = "restore", "in", "-o", "out", "--effort", "low", "--report"
    assert ppsd(*command, "r.html").status == 1
    seen = as_a_browser_shows("r.html")
    assert (seen["clip"], seen["loaded"], seen["width"]) == ("inset(0px 240px 0px 0px)", [True] * 36, 480)
    assert (seen["cells"][:2], seen["cells"][8:10]) == (["restored", "14"], ["failed", "1"])
    assert seen["cells"][10].endswith(f"{NAME}.jpg") and "cut off" in seen["cells"][11]
    assert "14 already done" in ppsd(*command, "r.html").err
    Path("r.html").write_text(Path("r.html").read_text().replace("<h2>Failures", "<h2>Failures, all checked"))
    ppsd(*command, "r.html").assert_refused("--overwrite")
    write({"mine.html": b"<p>mine"})
    ppsd(*command, "mine.html").assert_refused("already exists")
