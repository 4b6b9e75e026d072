"""The walk through the code in docs/architecture.md names what exists."""

import operator
import re
from importlib import import_module
from pathlib import Path


def test_the_walk_names_real_files_and_functions():
    text = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    steps = re.findall(r"^\| `([\w/]+?)(?:/__init__)?\.py` \| `([\w.]+)` \|", text, re.MULTILINE)
    assert len(steps) > 10
    for file, function in steps:
        assert callable(operator.attrgetter(function)(import_module(f"ppsd_dask.{file.replace('/', '.')}")))
