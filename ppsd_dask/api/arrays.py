"""Functions from arrays to arrays."""

import dataclasses
import math
from typing import Any, Unpack

import numpy as np

from ..clusters import RunnerOptions
from ..denoisers import resolve
from ..errors import SettingsError
from ..formats.decoded import array_info
from .keywords import ImageKeywords, checked, placed

_CHANNEL_NAMES = ("band", "bands", "channel", "channels", "rgb", "rgba")
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def restore_array(
    array: Any,
    *,
    data_range: float | None = None,
    channel_axis: int | str | None = "auto",
    **options: Unpack[ImageKeywords],
) -> Any:
    """Lazily restore a Dask or xarray array of one image or a stack, to the same pixels as `restore`.

    Parameters
    ----------
    array : dask.array.Array, xarray.DataArray or ndarray
        Its last two axes besides `channel_axis` are y and x, and any before them count images. In a DataArray,
        the dimensions that are named y and x are those, wherever they stand.
    data_range : float, optional
        The value of white, as in `restore`.
    channel_axis : int, str or None, default "auto"
        An axis or a dimension's name. By default it is a last axis of up to 4, or a dimension of 3 or 4 that is
        named band, channel or rgb.
    **options
        The keywords under Other Parameters of `restore`, but not the paper's method.

    Returns
    -------
    dask.array.Array or xarray.DataArray
        The result, chunked by tile. It is made wherever it is computed. A DataArray keeps its dimensions,
        coordinates and attributes.

    Raises
    ------
    SettingsError
        If the array holds no images, or an option is unknown or has a wrong value.

    Examples
    --------
    >>> import dask.array as da
    >>> import ppsd_dask as ppsd
    >>> ppsd.restore_array(da.zeros((5, 2048, 2048), dtype="uint8"), codec="jpeg:quality=20").numblocks
    (5, 2, 2)
    """
    import dask.array as da

    from ..engine.lazy import restore_lazily

    keywords: dict[str, Any] = dict(options)
    if given := [name for name in ("workers", "client") if keywords.pop(name, None) is not None]:
        raise SettingsError(f"restore_array is lazy and takes no {given[0]}; say where it runs when you compute it")
    settings = placed(checked(keywords, ImageKeywords).settings, RunnerOptions(workers=1))
    settings, window = dataclasses.replace(settings, region=None), settings.region
    if hasattr(array, "data_vars"):
        raise SettingsError("restore_array takes one variable of a Dataset, such as dataset['name']")
    is_labelled = hasattr(array, "dims") and hasattr(array, "coords")
    data = array.data if is_labelled else array if hasattr(array, "shape") else np.asarray(array)
    order, channels = _image_axes(tuple(array.dims) if is_labelled else (), data.shape, channel_axis)
    moved = da.asarray(data).transpose(order)
    restored = restore_lazily(moved, settings, channels, data_range).transpose(tuple(np.argsort(order).tolist()))
    result = array.copy(data=restored) if is_labelled else restored
    if window is None:
        return result
    (x, y, width, height), index = window, [slice(None)] * len(order)
    rows, columns = order[len(order) - channels - 2 :][:2]
    index[rows], index[columns] = slice(y, y + height), slice(x, x + width)
    if x >= data.shape[columns] or y >= data.shape[rows]:
        raise SettingsError(f"the region at x={x}, y={y} lies outside the array")
    return result[tuple(index)]


def _image_axes(names: tuple[Any, ...], shape: tuple[int, ...], channel_axis: Any) -> tuple[list[int], bool]:
    """Return the axes in the order of images, y, x and channels; and whether there are channels."""
    axes, lower = list(range(len(shape))), [str(each).lower() for each in names]
    spatial = [lower.index(each) for each in "yx"] if {"y", "x"} <= set(lower) else []
    if channel_axis == "auto" and channel_axis not in names:
        named = [axis for axis, name in enumerate(lower) if name in _CHANNEL_NAMES and shape[axis] in (3, 4)]
        is_last = len(shape) > 2 and shape[-1] <= 4 and axes[-1] not in spatial
        channel_axis = named[0] if named else -1 if is_last else None
    elif isinstance(channel_axis, str):
        if channel_axis not in names:
            raise SettingsError(f"channel_axis must be a number, None or a dimension's name, not {channel_axis!r}")
        channel_axis = names.index(channel_axis)
    if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
        raise SettingsError(f"channel_axis {channel_axis} is not among the array's {len(shape)} axes")
    last = [*spatial, *([] if channel_axis is None else [axes[channel_axis]])]
    return [*(axis for axis in axes if axis not in last), *last], channel_axis is not None


def denoise(noisy: np.ndarray, sigma: float) -> np.ndarray:
    """Remove white Gaussian noise with our two-stage BM3D, on one core.

    Parameters
    ----------
    noisy : ndarray
        An image of shape (H, W) or (H, W, C). Three channels are filtered in an opponent colour space.
    sigma : float
        The noise's standard deviation, in the units of `noisy`.

    Returns
    -------
    ndarray
        The denoised image, with the shape and dtype of `noisy`.

    Raises
    ------
    SettingsError
        If `sigma` is negative, or `noisy` is no image of finite values.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (64, 64))
    >>> bool(ppsd.denoise(noisy, 0.1).std() < 0.02)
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
