"""The README's and the API page's examples run as they stand."""

import re
import shlex
from pathlib import Path

import pytest
from PIL import Image

from tests.support import photo
from workflows.datasets import write_photos, write_slide
from workflows.pictures import saved

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return "".join(found)


@pytest.fixture
def inputs(ppsd):
    Path("photo.jpg").write_bytes(saved(photo(64, 64), "JPEG", quality=20))
    Path("original.png").write_bytes(saved(photo(64, 64), "PNG"))
    Image.fromarray(photo(64, 64)).save("scan.pdf", quality=20)
    write_photos(Path("photos"), 2, 32)
    write_slide(Path("slide.svs"), 256, 256)
    Path("cluster").symlink_to(ROOT / "cluster")


def test_the_commands(ppsd, inputs):
    commands = [line for line in blocks("README.md", "sh").splitlines() if line.startswith("ppsd ")]
    assert len(commands) > 3
    for command in commands:
        assert ppsd(*shlex.split(command, comments=True)[1:]).status == 0, command


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_python(inputs, page):
    exec(blocks(page, "python"), {})
    assert Path("photo.png").exists()


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)
