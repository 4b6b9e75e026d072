"""A network corrects what the loop made of one grey plane, or of the three planes of a colour picture."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..denoisers.network import CELL, Network
from ..kernels.filters import enlarge, fit_to
from ..kernels.jit import inlined, kernel
from .dct_cells import QuantisedPlane, weigh_in_cells
from .detail import greatest_within
from .dither import positional_noise
from .features import TO_LUMA, TO_RGB, Features, Past, Setting, activity, luma_of
from .planes import CodedPicture

_TINTS = (0.25, 1.5)  # the chroma nearby up to which a pixel counts as grey, and from which as coloured
_TEXTURE_SEED = 100  # apart from those of the dither step


class View(NamedTuple):
    flips_rows: bool = False
    flips_columns: bool = False
    transposes: bool = False

    def _mirror(self, array: np.ndarray) -> np.ndarray:
        return array[..., :: -1 if self.flips_rows else 1, :: -1 if self.flips_columns else 1]

    def of(self, array: np.ndarray) -> np.ndarray:
        return self._mirror(array).swapaxes(-1, -2) if self.transposes else self._mirror(array)

    def undo(self, array: np.ndarray) -> np.ndarray:
        return self._mirror(array.swapaxes(-1, -2) if self.transposes else array)


def views_of(family: str) -> Sequence[View]:
    """Two whose corrections are worth averaging. Codecs that predict from above and the left cannot be mirrored."""
    return View(), View(flips_rows=family in ("jpeg", "lossless"), transposes=True)


def _change(
    network: Network, pictures: Sequence[np.ndarray], cells: Sequence[np.ndarray], setting: Setting, view: View
) -> np.ndarray:
    """To luma and chroma, in units of the setting's scales. `cells` is what the network is told of them."""
    restored, decoded, hint = map(view.of, pictures)
    setting = setting.transposed() if view.transposes else setting
    features = Features(restored, decoded, hint, setting.scales())
    bands = (features.rows(top, 4) for top in range(0, len(hint), 4))
    return view.undo(network(bands, hint.shape, setting.conditions(), *map(view.of, cells)))


def _colourfulness(decoded: Sequence[np.ndarray]) -> np.ndarray:
    """For each pixel, from 0 where all nearby was decoded grey to 1. It is decided in blocks, and interpolated."""
    if len(decoded) == 1:
        return np.zeros(decoded[0].shape, np.float32)
    rows, columns = (-(-side // 8) for side in decoded[0].shape)
    tint = fit_to(np.maximum(np.abs(decoded[1] - 128), np.abs(decoded[2] - 128)), (8 * rows, 8 * columns))
    tint = tint.reshape(rows, 8, -1).max(axis=1).reshape(rows, columns, 8).max(axis=2)
    shares = np.interp(greatest_within(tint, 1), _TINTS, (0, 1)).astype(np.float32)
    if shares.min() == 1:
        return np.ones(decoded[0].shape, np.float32)
    return np.ascontiguousarray(fit_to(enlarge(shares, (8, 8)), decoded[0].shape))


@inlined
def _moved(start: float, decoded: float, change: np.ndarray, y: int, x: int, channel: int, share: float) -> float:
    move = change[0, y, x] + TO_RGB[channel, 1] * change[1, y, x] + TO_RGB[channel, 2] * change[2, y, x]
    return decoded + share * (start + move - decoded)


@inlined
def _clipped(value: Any) -> Any:
    return min(max(value, np.float32(0)), np.float32(255))


@kernel
def _apply(rgb: np.ndarray, decoded: np.ndarray, change: np.ndarray, shares: np.ndarray, colour: np.ndarray) -> None:
    """Move `rgb` by `change`, and keep `shares` of its way from `decoded`, and of that way's chroma only `colour`."""
    for y in range(shares.shape[0]):
        for x in range(shares.shape[1]):
            r, g, b = _clipped(decoded[0, y, x]), _clipped(decoded[1, y, x]), _clipped(decoded[2, y, x])
            red = _moved(rgb[0, y, x], r, change, y, x, 0, shares[y, x]) - r
            green = _moved(rgb[1, y, x], g, change, y, x, 1, shares[y, x]) - g
            blue = _moved(rgb[2, y, x], b, change, y, x, 2, shares[y, x]) - b
            luma = TO_LUMA[0] * red + TO_LUMA[1] * green + TO_LUMA[2] * blue
            rgb[0, y, x] = _clipped(r + luma + colour[y, x] * (red - luma))
            rgb[1, y, x] = _clipped(g + luma + colour[y, x] * (green - luma))
            rgb[2, y, x] = _clipped(b + luma + colour[y, x] * (blue - luma))


def _in_whole_cells(array: np.ndarray) -> np.ndarray:
    margins = [(0, 0)] * (array.ndim - 2) + [(0, -side % CELL) for side in array.shape[-2:]]
    return np.pad(array, margins, mode="symmetric") if any(after for _, after in margins) else array


def _as_rgb(picture: CodedPicture, planes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return these planes, and the decoded ones."""
    rgb = picture.to_rgb(planes)
    return np.clip(rgb, 0, 255, out=rgb), picture.to_rgb(picture.decoded)


def _mean_change(
    network: Network, picture: CodedPicture, pictures: Sequence[np.ndarray], setting: Setting, view_count: int
) -> np.ndarray:
    """Return the network's change to luma and chroma, in levels."""
    seen, views = [_in_whole_cells(each) for each in pictures], views_of(setting.family)[:view_count]
    cells = picture.cells.salience, picture.cells.is_empty, picture.wanted_cells()
    change = _change(network, seen, cells, setting, views[0])
    for view in views[1:]:
        change += _change(network, seen, cells, setting, view)
    change *= setting.scales()[:, None, None] / len(views)
    change = np.ascontiguousarray(change[:, : picture.shape[0], : picture.shape[1]])
    if setting.layout == "grey":
        change[1:] = 0
    return change


def corrected(
    network: Network,
    picture: CodedPicture,
    start: Sequence[np.ndarray],
    view_count: int,
    past: Past | None = None,
) -> list[np.ndarray]:
    shape, first, setting = picture.shape, picture.planes[0], replace(picture.setting(), past=past)
    (rgb, decoded), hint = _as_rgb(picture, start), np.zeros(shape, np.float32)
    luma = first if past is None and isinstance(first, QuantisedPlane) and first.factors == (1, 1) else None
    if luma:
        busy = activity(luma.whole_indices.reshape(*luma.indices.shape[:2], 64))
        hint = fit_to(busy.repeat(8, 0).repeat(8, 1), shape)
    change = _mean_change(network, picture, (rgb, decoded, hint), setting, view_count)
    if luma and setting.layout != "rgb":
        offset = luma_of(rgb) - picture.ycbcr[0]
        change[0] = weigh_in_cells(change[0], offset, luma, busy, network.weights.arrays)
    _apply(rgb, decoded, change, np.ascontiguousarray(picture.cells.shares(shape)), _colourfulness(picture.ycbcr))
    return picture.from_rgb(rgb)


def textured(
    network: Network, picture: CodedPicture, restored: Sequence[np.ndarray], amount: float, past: Past | None
) -> list[np.ndarray]:
    """Return the planes with the texture that the network makes of noise. Blank areas get none."""
    setting, (rgb, decoded) = replace(picture.setting(), past=past).with_past_in_its_steps(), _as_rgb(picture, restored)
    noise = positional_noise(_TEXTURE_SEED, picture.origin, picture.shape)
    change = _mean_change(network, picture, (rgb, decoded, noise), setting, 1)
    _apply(rgb, rgb, change, np.float32(amount) * picture.cells.shares(picture.shape), _colourfulness(picture.ycbcr))
    return picture.from_rgb(rgb)
