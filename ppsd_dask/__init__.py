"""Remove compression artifacts from images by Plug-and-Play ADMM around BM3D.

>>> import ppsd_dask as ppsd
>>> ppsd.restore("photo.jpg").save("photo.png")  # doctest: +SKIP
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, OutputError, PpsdError, SettingsError
from .forking import guard_forks

if TYPE_CHECKING:
    from .api import (
        PaperSettings,
        Restoration,
        Summary,
        denoise,
        evaluate,
        inspect,
        restore,
        restore_array,
        restore_files,
        survey,
    )

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "OutputError",
    "PaperSettings",
    "PpsdError",
    "Restoration",
    "SettingsError",
    "Summary",
    "denoise",
    "evaluate",
    "inspect",
    "restore",
    "restore_array",
    "restore_files",
    "survey",
]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that the command starts at once."""
    if name not in (*__all__, "analysis"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    guard_forks()
    if name == "analysis":
        return importlib.import_module(".analysis", __name__)
    return getattr(importlib.import_module(".api", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "analysis"]
