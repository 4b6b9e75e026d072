"""A denoiser is any function of a 2-D float32 image on the scale 0..255 and the noise's standard deviation.

One whose attribute `colour` is true takes an (H, W, 3) RGB image instead.
"""

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import SettingsError, printable, reason

if TYPE_CHECKING:
    import numpy as np

Denoiser = Callable[["np.ndarray", float], "np.ndarray"]

DENOISERS = {"native": ".native", "bm3d": ".package"}
RGB_NOISE = 1.5  # white noise in RGB, over what it leaves in luma or in either chroma plane


@dataclass(frozen=True)
class NamedFunction:
    """A function that is given as ``module:function``. Workers get its name, and import it for themselves."""

    name: str
    folder: str = field(default_factory=lambda: str(Path.cwd()))  # searched after the installed packages

    @property
    def function(self) -> Callable[..., Any]:
        import pkgutil

        if self.folder not in sys.path:
            sys.path.append(self.folder)
        try:
            found = pkgutil.resolve_name(self.name)
        except Exception as error:  # a module may raise anything as it is imported
            raise SettingsError(f"{printable(self.name)}: cannot be imported: {printable(reason(error))}") from error
        if not callable(found):
            raise SettingsError(f"{printable(self.name)}: is not a function; name one as module:function")
        return found

    @property
    def colour(self) -> bool:
        return takes_colour(self.function)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def name_of(denoiser: str | Denoiser) -> str:
    """Return what messages and tables call a denoiser."""
    if isinstance(denoiser, str):
        return denoiser
    return str(getattr(denoiser, "name", None) or getattr(denoiser, "__name__", type(denoiser).__name__))


def takes_colour(denoiser: str | Denoiser) -> bool:
    """Return True for a denoiser of (H, W, 3) RGB images."""
    return getattr(denoiser, "colour", False) is True


def resolve(denoiser: str | Denoiser) -> Denoiser:
    """Return the function behind a name, or a user's own function with a check of its results.

    A colour denoiser also takes 2-D images then, which it is shown as grey RGB.
    """
    if isinstance(denoiser, str):
        return importlib.import_module(DENOISERS[denoiser], __name__).bm3d

    import numpy as np

    def checked(image: np.ndarray, sigma: float) -> np.ndarray:
        if image.ndim == 2 and takes_colour(denoiser):
            return checked(np.dstack([image] * 3), RGB_NOISE * sigma).mean(axis=2)
        result = np.array(denoiser(image.copy(), sigma), np.float32, order="C")
        if result.shape != image.shape or not np.isfinite(result).all():
            raise ValueError(f"the denoiser must return finite values of shape {image.shape}")
        return result

    return checked
