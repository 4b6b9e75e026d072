"""The paper's parameter table and stopping rules."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...errors import SettingsError

if TYPE_CHECKING:
    from ...codecs.base import Codec
    from ..admm import State

LARGEST_BLOCK = 64 * 64


@dataclass(frozen=True)
class PaperSettings:
    """Other values for the parameters of ``method="paper"``.

    A parameter that is left out has the paper's value for the codec and the rate.

    Parameters
    ----------
    iterations : int, optional
        The most iterations.
    delta : float, optional
        The size that scales the step set, which is the paper's tilde-Delta.
    lam : float, optional
        The ADMM penalty, lambda.
    beta : float, optional
        The weight of the prior. The denoiser's sigma is the square root of `beta` over `lam`.
    mu : float, optional
        The pull towards the last estimate.
    block : tuple of int, optional
        The height and width of the Jacobian's blocks.
    rate : float, optional
        Bits per pixel, in place of the file's.
    steps : tuple of float, default (0.1, 0.2, 0.3, 0.4, 0.5)
        The step set, in units of `delta`.
    tolerance : float, default 0.05
        Stop when the mean of ``|x - v|`` is below this.
    stop_on_rise : bool, optional
        Stop when that mean rises.

    Raises
    ------
    SettingsError
        If a value is out of its range.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> ppsd.restore("photo.jpg", method="paper", paper=ppsd.PaperSettings(iterations=3))  # doctest: +SKIP
    """

    iterations: int | None = None
    delta: float | None = None
    lam: float | None = None
    beta: float | None = None
    mu: float | None = None
    block: tuple[int, int] | None = None
    rate: float | None = None
    steps: tuple[float, ...] = (0.1, 0.2, 0.3, 0.4, 0.5)
    tolerance: float = 0.05
    stop_on_rise: bool | None = None

    def __post_init__(self) -> None:
        for name in ("iterations", "delta", "lam", "rate", "beta", "mu", "tolerance"):
            value, may_be_zero = getattr(self, name), name in ("beta", "mu", "tolerance")
            if value is not None and not (0 < value < math.inf or (may_be_zero and value == 0)):
                raise SettingsError(f"{name} must be {'0 or more' if may_be_zero else 'above 0'}, not {value}")
        if not self.steps or not all(0 < step < math.inf for step in self.steps):
            raise SettingsError(f"steps must be numbers above 0, not {self.steps}")
        if self.block and (min(self.block) < 1 or math.prod(self.block) > LARGEST_BLOCK):
            raise SettingsError(f"a block must hold 1 to {LARGEST_BLOCK} pixels, not {self.block}")


@dataclass(frozen=True)
class Parameters:
    iterations: int
    delta: float
    lam: float
    beta: float
    mu: float
    block: tuple[int, int]
    steps: tuple[float, ...] = PaperSettings.steps
    tolerance: float = PaperSettings.tolerance
    stop_on_rise: bool = True
    rotated: bool = False  # probe along the axes of the 2x1 coder's transform

    @property
    def sigma(self) -> float:
        return math.sqrt(self.beta / self.lam)

    @property
    def columns(self) -> int:
        return math.prod(self.block)

    @property
    def probes(self) -> int:
        """Codec calls for one Jacobian."""
        return 2 * len(self.steps) * self.columns

    def converged(self, state: "State") -> bool:
        """Return True if one of the first two stopping rules holds. The third is `iterations`."""
        residuals = [line.residual for line in state.history[-2:]]
        rose = len(residuals) == 2 and residuals[1] > residuals[0]
        return bool(residuals) and (residuals[-1] < self.tolerance or (self.stop_on_rise and rose))


def _table_row(codec: Any, rate: float) -> Parameters:
    if codec.name == "scalar":
        return Parameters(6, codec.step, 0.01, 500 * 2 ** (-2 * codec.bits), 5e-4 * 2 ** (0.6 * codec.bits), (1, 1))
    if codec.name == "pairs":
        bits, rotated = 16 - math.log2(codec.step), codec.area == "rotated"
        beta = (500 if rotated else 200) * 2 ** (-0.5 * bits)
        mu = 5e-5 * 2 ** (0.8 * bits)
        # The paper's table for this coder is reached only by running past the rises; see docs/paper.md.
        return Parameters(10, codec.step, 0.03, beta, mu, (2, 1), stop_on_rise=False, rotated=rotated)
    if codec.name == "jpeg":
        return Parameters(8, 135 / rate, 0.15, 2 / rate, 0.01 * 2**rate, (8, 8))
    if codec.name == "hevc":
        return Parameters(8, 50 / rate, 0.15, 5 / rate, 0.3 * 2**rate, (64, 64))
    # The JPEG 2000 row also serves the codecs that the paper does not cover.
    return Parameters(8, 100 / rate, 0.15, 5 / rate, 0.3 * 2**rate, (8, 8))


def choose_parameters(codec: "Codec", rate: float, settings: PaperSettings, strength: float = 1.0) -> Parameters:
    overrides = {key: value for key, value in vars(settings).items() if value is not None}
    # The headers of a tiny file can make its rate so high that 2^r overflows.
    chosen = dataclasses.replace(_table_row(codec, min(overrides.pop("rate", rate), 24)), **overrides)
    if chosen.rotated and chosen.block != (2, 1):
        raise SettingsError("the rotated approximation area needs 2x1 blocks")
    return dataclasses.replace(chosen, beta=chosen.beta * max(strength, 1) ** 2)
