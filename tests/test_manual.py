"""The manual's examples run as they stand, and print what it shows."""

import contextlib
import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import ppsd_dask
from ppsd_dask import cli
from ppsd_dask.clusters.cluster_file import read_cluster_file
from workflows.samples import write_samples

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path.resolve() for path in sorted(ROOT.glob("docs/*.md"))}
# A block that needs more than the sample files is only parsed.
NEEDS_MORE = re.compile(r"s3://|--cluster |--model |--weights | < ")
PROGRESS = re.compile(r"ppsd: .* files done.*\n")  # only a slow machine logs it
# Their examples need downloaded networks or training, and tests of their own cover those.
NOT_RUN = "your-own-network", "model-card"


def blocks(page):
    return re.findall(r"^ *```(\w+)\n(.*?)^ *```", PAGES[page].read_text().replace("\\\n", ""), re.DOTALL | re.M)


def commands(language, text):
    """Return each ppsd command of a block, with what it prints if the block shows that."""
    if language == "console":
        return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M)
    return [(line, None) for line in re.findall(r"^ *(ppsd .*)", text, re.M) if language == "sh"]


def has_examples(page):
    return any(language == "python" or commands(language, text) for language, text in blocks(page))


def without_numbers(text):
    return " ".join(re.sub(r"[-+]?\d+([.,]\d+)*", "0", text).split())


def assert_parses(words):
    name, *arguments = words
    given = cli.ppsd.commands[name].make_context(name, arguments).params
    if name == "submit":
        assert_parses(given["command"])


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    write_samples(folder := tmp_path_factory.mktemp("samples"))
    return folder


def check_command(ppsd, line, shown, *, may_run):
    command, _, redirected = line.partition(" > ")
    words = shlex.split(command, comments=True)[1:]
    if not may_run:
        return assert_parses(words)
    finished = ppsd(*words)
    assert finished.status == 0, (line, finished.err)
    if redirected:
        Path(redirected).write_text(finished.out)
    if shown is not None:
        printed = PROGRESS.sub("", finished.err) + ("" if redirected else finished.out)
        is_alike = doctest.OutputChecker().check_output(*map(without_numbers, (shown, printed)), doctest.ELLIPSIS)
        assert is_alike, f"$ {line}\n{printed}"


@pytest.mark.slow
@pytest.mark.parametrize("page", [each for each in PAGES if has_examples(each)])
def test_the_examples(ppsd, samples, page):
    shutil.copytree(samples, ".", dirs_exist_ok=True)
    names = {}
    for language, text in blocks(page):
        may_run = page not in NOT_RUN and (language == "console" or not NEEDS_MORE.search(text))
        if language == "python" and may_run:
            exec(text, names)
        elif language == "yaml":
            Path("shown.yaml").write_text(text)
            assert read_cluster_file("shown.yaml").type == "slurm"
        for line, shown in commands(language, text):
            check_command(ppsd, line, shown, may_run=may_run)


def flags_of(command):
    return {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}


@pytest.mark.parametrize("page", ["index", "changelog", "troubleshooting", "command-line", "runs", "reports"])
def test_the_flags_in_the_text_exist(page):
    known = {"--clusters", "--help"}.union(*map(flags_of, cli.ppsd.commands.values()))  # the first is SLURM's
    assert set(re.findall(r"(?<=[` ])--[a-z][-a-z]*", PAGES[page].read_text())) <= known


def test_links_lead_somewhere_in_a_checkout():
    for page in PAGES.values():
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)


def test_the_version_is_the_same_everywhere():
    version = ppsd_dask.__version__
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version
    assert re.search(r"^## (.*)", PAGES["changelog"].read_text(), re.M)[1] == version
    assert set(re.findall(r"\d+\.\d+\.\d+", PAGES["install"].read_text())) == {version}


def test_the_command_lists_and_prints_the_pages(ppsd):
    assert re.search(r"^datasets +A labelled dataset$", ppsd("manual").out, re.M)
    assert ppsd("manual", "photos").out == ppsd("manual", "docs/photos.md").out == PAGES["photos"].read_text()
    assert ppsd("manual", "index").out == (ROOT / "README.md").read_text()
    ppsd("manual", "../pyproject.toml").assert_refused("no such page", status=2)


def test_a_terminal_gets_a_formatted_page():
    reader, terminal = pytest.importorskip("pty").openpty()
    command = [sys.executable, "-m", "ppsd_dask", "manual", "documents"]
    shown = b""
    with subprocess.Popen(command, stdin=terminal, stdout=terminal, env=os.environ | {"PAGER": "cat"}) as process:
        os.close(terminal)
        with os.fdopen(reader, "rb", buffering=0) as screen, contextlib.suppress(OSError):  # Linux ends it with EIO
            while piece := screen.read(4096):
                shown += piece
    assert (process.returncode, b"scan.restored.pdf" in shown, b"```" in shown) == (0, True, False)


@pytest.mark.parametrize(
    ("typed", "completed"), [("rest", "restore"), ("restore --copy", "--copy-others"), ("restore --effort h", "high")]
)
def test_the_shell_completes(ppsd, monkeypatch, typed, completed):
    monkeypatch.setenv("_PPSD_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", f"ppsd {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert ppsd().out.split() == [f"plain,{completed}"]
