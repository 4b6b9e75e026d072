"""Decoded pixels in a Zarr array (v2 or v3), or in the full-size level of an OME-Zarr group."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from ..codecs.base import Codec
from ..errors import SettingsError, UnreadableError, reading
from ..picture.geometry import Box, sample_boxes
from ..picture.limits import Limits
from ..picture.source import Source
from ..storage import absolute
from .decoded import array_info, decoded_source, usual_peak


@dataclass(frozen=True)
class ZarrWindows:
    """Reads (y, x, channel) windows, whichever way the array orders them."""

    name: str
    array: Any
    channels_last: bool

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.array.shape
        return shape if self.channels_last or len(shape) == 2 else (*shape[-2:], int(np.prod(shape[:-2])))

    def __call__(self, box: Box) -> np.ndarray:
        with reading(self.name):
            pixels = self.array[box.slices if self.channels_last else (..., *box.slices)]
            if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
                raise UnreadableError("it holds values that are not finite")
        return pixels if self.channels_last else np.moveaxis(pixels.reshape(-1, *box.shape), 0, -1)


def _full_size_array(location: str) -> Any:
    node: Any = zarr.open(absolute(location), mode="r")
    if isinstance(node, zarr.Array):
        return node
    multiscales = node.attrs.get("ome", node.attrs).get("multiscales")
    names = [multiscales[0]["datasets"][0]["path"]] if multiscales else list(node.array_keys())
    if len(names) != 1:
        raise UnreadableError(f"the Zarr group holds {len(names)} arrays; name one of them")
    return node[names[0]]


def read_zarr(location: str, limits: Limits, codec: Codec | None) -> Source:
    array = _full_size_array(location)
    if array.ndim < 2:
        raise UnreadableError(f"an array of shape {array.shape} is not a picture")
    windows = ZarrWindows(location, array, array.ndim == 3 and array.shape[-1] <= 4 and array.shape[0] > 4)
    try:
        array_info(windows.shape, array.dtype, 1)
        limits.check_task(windows.shape)
        largest = max(windows(box).max() for box in sample_boxes(windows.shape))
        info = array_info(windows.shape, array.dtype, usual_peak(array.dtype, largest))
    except SettingsError as error:
        raise UnreadableError(f"{error}; ppsd.restore_array takes stacks") from error
    limits.check_whole(
        array.chunks[:2] if windows.channels_last else array.chunks[-2:], info.channels * array.dtype.itemsize
    )
    return decoded_source(dataclasses.replace(info, format="Zarr"), windows, codec)
