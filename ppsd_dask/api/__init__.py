"""The public functions. Each is loaded on first use, so that the command starts at once."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..datasets.outcomes import Summary
    from ..solver.paper.parameters import PaperSettings
    from .arrays import denoise, restore_array
    from .evaluation import evaluate
    from .files import restore_files
    from .inspection import inspect
    from .pictures import restore
    from .restoration import Restoration
    from .surveys import survey

__all__ = [
    "PaperSettings",
    "Restoration",
    "Summary",
    "denoise",
    "evaluate",
    "inspect",
    "restore",
    "restore_array",
    "restore_files",
    "survey",
]
_HOMES = {
    "Restoration": "restoration",
    "evaluate": "evaluation",
    "inspect": "inspection",
    "survey": "surveys",
    "restore_files": "files",
    "Summary": "files",
    "denoise": "arrays",
    "restore_array": "arrays",
}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(importlib.import_module(f".{_HOMES.get(name, 'pictures')}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
