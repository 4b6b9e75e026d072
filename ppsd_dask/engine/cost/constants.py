"""The figures that `python -m workflows.fitting.cost` fits."""

import functools
import json
from pathlib import Path
from typing import Any

FILE = Path(__file__).with_name("constants.json")


@functools.cache
def constants() -> dict[str, Any]:
    return json.loads(FILE.read_text())
