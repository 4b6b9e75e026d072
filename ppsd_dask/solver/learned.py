"""The learned stage: a network corrects what the loop made, and a JPEG then returns to its cells."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from ..denoisers.network import MULTIPLE, Network, load_network
from ..kernels.filters import fit_to
from .dct_cells import QuantisedPlane
from .evidence import FAMILIES, TO_RGB, Past, Setting, activity, features, opponent
from .learned_cells import into_cells, weigh_in_cells
from .options import Options
from .palette import in_palette_blocks
from .planes import CodedPlane, decode_planes

_BAND_ROWS = 16
_SLIGHT = 1.5  # grey levels
# Whether to mirror the rows, mirror the columns and transpose. `high` takes the mean over several views.
_View = tuple[bool, bool, bool]
_AS_IT_IS: _View = False, False, False
_SYMMETRIC_VIEWS = _AS_IT_IS, (True, True, False), (True, False, True), (False, True, True)
_CAUSAL_VIEWS = _AS_IT_IS, (False, False, True)  # for codecs that predict from above and the left


class Colours(Protocol):
    @property
    def has_chroma(self) -> bool: ...

    def split(self, channels: Sequence[np.ndarray]) -> list[np.ndarray]: ...

    def merge(self, planes: Sequence[np.ndarray]) -> list[np.ndarray]: ...


def setting_of(planes: Sequence[CodedPlane], channels: int, has_chroma: bool) -> Setting:
    """For one plane or three; or for none, if the pixels are stored losslessly."""
    layout = "grey" if channels == 1 else "ycc" if has_chroma else "rgb"
    if not planes:
        return Setting("lossless", layout, np.ones((2, 8, 8), np.float32), (1, 1))
    steps = [np.broadcast_to(each.quantiser[1], (8, 8)) for each in (planes[0], planes[-1])]
    return Setting(planes[0].quantiser[0], layout, np.array(steps, np.float32), planes[-1].factors)


def _views(setting: Setting, options: Options) -> Sequence[_View]:
    if options.effort != "high":
        return (_AS_IT_IS,)
    if options.foresight is not None:
        return _SYMMETRIC_VIEWS[1:3]  # the earlier round took the first
    return _SYMMETRIC_VIEWS if setting.family in ("jpeg", "lossless") else _CAUSAL_VIEWS


def _bands(restored: np.ndarray, decoded: np.ndarray, hint: np.ndarray, setting: Setting) -> Iterator[np.ndarray]:
    scales = setting.scales()[None, :, None, None]
    for top in range(0, len(hint) - 2, _BAND_ROWS):
        rows = slice(top, top + _BAND_ROWS + 2)
        seen = features(restored[None, :, rows], decoded[None, :, rows], scales, hint[rows][1:-1, 1:-1])
        yield from seen.reshape(-1, 4, *seen.shape[2:])


def _correction(
    network: Network, pictures: Sequence[np.ndarray], setting: Setting, views: Sequence[_View]
) -> np.ndarray:
    """To luma and chroma, from the restored and the decoded RGB and the hint."""
    height, width = pictures[0].shape[1:]
    margins = (1, 1 + -height % MULTIPLE), (1, 1 + -width % MULTIPLE)
    padded = [np.pad(each, ((0, 0), *margins)[-each.ndim :], mode="symmetric") for each in pictures]
    total = np.zeros((3, height, width), np.float32)
    for flips_rows, flips_columns, transposes in views:
        mirror = np.s_[..., :: -1 if flips_rows else 1, :: -1 if flips_columns else 1]
        restored, decoded, hint = (each[mirror].swapaxes(-1, -2) if transposes else each[mirror] for each in padded)
        seen = setting.transposed() if transposes else setting
        change = network(_bands(restored, decoded, hint, seen), (len(hint) - 2, hint.shape[1] - 2), seen.conditions())
        total += (change.swapaxes(1, 2) if transposes else change)[mirror][:, :height, :width]
    total *= setting.scales()[:, None, None] / len(views)
    return total


def _move(channel: np.ndarray, change: np.ndarray) -> None:
    """Pure black and white can only be moved one way, so the network's slight doubts would speckle a clean page."""
    is_pure = (channel < 0.5) | (channel > 254.5)
    np.add(channel, change, out=channel, where=~(is_pure & (np.abs(change) < _SLIGHT)))


def _refine_together(
    planes: Sequence[CodedPlane], restored: list[np.ndarray], colour: Colours, past: Past | None, options: Options
) -> list[np.ndarray]:
    assert options.weights
    is_grey, shape, first = len(planes) == 1, restored[0].shape, planes[0]
    setting = dataclasses.replace(setting_of(planes, len(planes), colour.has_chroma), past=past)
    if setting.family not in FAMILIES:
        return restored
    kind = "blind" if past else "jpeg" if setting.family == "jpeg" else "other"
    network = load_network(options.weights, kind)
    start, decoded = (
        np.array(each * 3 if is_grey else colour.merge(each)) for each in (restored, decode_planes(planes, shape))
    )
    np.clip(start, 0, 255, out=start)
    hint = np.zeros(shape, np.float32)
    luma = first if kind == "jpeg" and isinstance(first, QuantisedPlane) and first.factors == (1, 1) else None
    if luma:
        busy = activity(np.rint(luma.indices).reshape(*luma.indices.shape[:2], 64))
        hint = fit_to(busy.repeat(8, 0).repeat(8, 1), shape)
    change = _correction(network, (start, decoded, hint), setting, _views(setting, options))
    if luma and setting.layout != "rgb":
        change[0] = weigh_in_cells(change[0], opponent(start - decoded)[0], luma, busy, network.arrays)
    for channel, weights in zip(start[: len(planes)], TO_RGB, strict=False):
        _move(channel, change[0] if is_grey else change[0] + weights[1] * change[1] + weights[2] * change[2])
    np.clip(start, 0, 255, out=start)
    refined = [start[0]] if is_grey else colour.split(list(start))
    if setting.family == "avif" and not past:
        np.copyto(refined[0], first.decode(), where=in_palette_blocks(first.decode()))
    pairs = zip(refined, planes, strict=True)
    return [into_cells(new, old) if isinstance(old, QuantisedPlane) and not past else new for new, old in pairs]


def refine(
    planes: Sequence[CodedPlane],
    restored: list[np.ndarray],
    *,
    colour: Colours,
    is_rgb: bool,
    past: Past | None,
    options: Options,
) -> list[np.ndarray]:
    """Three planes of one colour picture are corrected jointly, and any others one by one."""
    if past and past.share < 1:
        blind, plain = (
            refine(planes, restored, colour=colour, is_rgb=is_rgb, past=each, options=options)
            for each in (dataclasses.replace(past, share=1), None)
        )
        return [old + np.float32(past.share) * (new - old) for new, old in zip(blind, plain, strict=True)]
    joint = 3 if len(planes) >= 3 and (is_rgb or colour.has_chroma) else 1
    groups = [slice(0, joint), *(slice(number, number + 1) for number in range(joint, len(planes)))]
    return [
        each for group in groups for each in _refine_together(planes[group], restored[group], colour, past, options)
    ]
