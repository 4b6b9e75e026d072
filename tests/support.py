"""Pictures and helpers that many tests share."""

import contextlib
import functools
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from skimage import data

from workflows.data import DATA

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="no data folder; set PPSD_DATA")


@functools.cache
def _astronaut():
    return data.astronaut()


def photo(height=128, width=160):
    top, left = min(40, 512 - height), min(140, 512 - width)
    return _astronaut()[top : top + height, left : left + width].copy()


def grey(height=128, width=160):
    return np.ascontiguousarray(photo(height, width)[..., 1])


def program(name):
    if path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin"):
        return path
    return (pytest.fail if os.getenv("PPSD_REQUIRE_PROGRAMS") else pytest.skip)(f"{name} is not installed")


@contextlib.contextmanager
def started(*arguments, **options):
    """The command as a process of its own, which does not outlive the test."""
    command = [sys.executable, "-m", "ppsd_dask", *map(str, arguments)]
    # A shell that runs the tests in the background would have the command ignore Ctrl-C.
    command = ["env", "--default-signal=INT", *command] if sys.platform == "linux" else command
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, seconds=180, pause=0.01):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(FileNotFoundError):
            if result := condition():
                return result
        time.sleep(pause)
    raise TimeoutError


def contents(folder):
    """Every file below a folder, but for the run record."""
    files = [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".jsonl"]
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def exiftool(path):
    """What an independent reader finds, by tag name."""
    done = subprocess.run([program("exiftool"), "-json", "-n", path], capture_output=True, check=True)
    return json.loads(done.stdout)[0]


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)


def counts(finished):
    """The statuses that a run with --json had."""
    summary = json.loads(finished.out)["summary"]
    return {key: value for key, value in summary.items() if isinstance(value, int) and value}
