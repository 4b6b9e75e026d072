import html
import json
import os
import re
import subprocess
from pathlib import Path

from tests.support import photo, program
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
  document.title = JSON.stringify({clip, loaded, width: find(".after").width, name: find("td").textContent});
})</script>"""


def test_the_report_works_in_a_browser_and_names_stay_text(ppsd, tmp_path):
    name = "<img src=x onerror=alert(1)> $a_$.png"
    Path(name).write_bytes(saved(photo(), "PNG"))
    assert (
        ppsd("evaluate", name, "--codec", "jpeg:quality=10", "--codec", "jpeg:quality=40", "--report", "r.html").status
        == 0
    )
    page = Path("r.html").read_text()
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    Path("driven.html").write_text(page + DRIVE)
    flags = [*QUIET.split(), f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command = [program("chromium"), *flags, "--dump-dom", (tmp_path / "driven.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert seen == {"clip": "inset(0px 120px 0px 0px)", "loaded": [True] * 6, "width": 480, "name": name}
