"""Functions from arrays to arrays."""

import math
import os
from typing import Any

import numpy as np

from ..codecs import parse_codec
from ..denoisers import Denoiser, resolve
from ..engine.settings import TILE, Settings
from ..errors import SettingsError
from ..readers.decoded import array_info
from .pictures import CodecSpec

_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def restore_array(
    array: Any,
    *,
    codec: CodecSpec,
    method: str = "auto",
    weights: str | os.PathLike[str] | None = None,
    effort: str = "medium",
    denoiser: str | Denoiser = "native",
    strength: float = 1.0,
    depth: int | None = None,
    tile: int = TILE,
    data_range: float | None = None,
    channel_axis: int | str | None = "auto",
) -> Any:
    """Lazily restore a Dask array of one picture or a stack; the result is chunked by tile.

    The last two axes besides `channel_axis` are y and x, and any before them count pictures. By default a last
    axis of up to 4 holds the channels. The other parameters are those of `restore`.

    Examples
    --------
    >>> import dask.array as da
    >>> restore_array(da.zeros((5, 2048, 2048), dtype="uint8"), codec="jpeg:quality=20").numblocks
    (5, 2, 2)
    """
    from ..engine.lazy import restore_lazily

    if method == "paper":
        raise SettingsError("the paper's method is not lazy; use restore")
    settings = Settings.of(
        codec=parse_codec(codec),
        method=method,
        weights=weights,
        effort=effort,
        denoiser=denoiser,
        strength=strength,
        depth=depth,
        tile=tile,
    )
    return restore_lazily(array, settings, channel_axis, data_range)


def denoise(noisy: np.ndarray, sigma: float) -> np.ndarray:
    """Remove white Gaussian noise with the native two-stage BM3D, on one core.

    `noisy` is (H, W) or (H, W, C), and `sigma` is in its units. Three channels are filtered in an opponent
    colour space. The result has the input's dtype.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (64, 64))
    >>> bool(denoise(noisy, 0.1).std() < 0.02)
    True
    """
    noisy = np.asarray(noisy)
    array_info(noisy.shape, noisy.dtype, 1)
    if not (0 <= sigma < math.inf and np.isfinite(noisy).all()):
        raise SettingsError("sigma must be 0 or more, and the pixels finite")
    span = float(noisy.max()) - float(noisy.min())
    if sigma <= 1e-7 * span or span == 0:
        return noisy.copy()
    # Centred and in units of sigma, any image suits float32.
    centre = noisy.mean(dtype=np.float64)
    channels = np.atleast_3d((noisy - centre) / sigma)
    is_colour = channels.shape[2] == 3
    planes = np.moveaxis(channels @ _OPPONENT.T if is_colour else channels, 2, 0)
    clean = np.dstack([resolve("native")(plane.astype(np.float32), 1.0) for plane in planes])
    result = (clean @ _OPPONENT if is_colour else clean).reshape(noisy.shape) * np.float64(sigma) + centre
    if noisy.dtype.kind != "f":
        result = np.clip(np.rint(result), np.iinfo(noisy.dtype).min, np.iinfo(noisy.dtype).max)
    return result.astype(noisy.dtype)
