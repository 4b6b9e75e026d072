"""A user's own network: what it takes, how far it looks, and how it is run on an image of any size."""

import functools
import itertools
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import PpsdError, SettingsError, printable
from ..geometry import Box
from .runtimes import SharedRuntime, blamed_on, file_digest, load_runtime

MOST_REACH = 64  # a network that looks farther is run on overlapping pieces, which are blended
_BLOCK = 8  # networks that were trained on JPEGs expect the blocks to start at their input's corner
_BLENDED_MARGIN = 32
_LARGEST_PIECE, _LARGEST_BLENDED_PIECE = 1280, 512  # without margins; networks that look far also need more memory
_SMALLEST_SIDE = 32
_NO_CHANGE = 0.01 / 255
_MULTIPLES = 1, 2, 3, 4, 6, 7, 8, 12, 14, 16, 24, 28, 32, 48, 56, 64, 128  # of poolings, and of windows of attention


@dataclass(frozen=True)
class Model:
    """A network's file and what was measured of it. Workers get this, and load the file for themselves.

    One that takes sigma is also a `Denoiser`.
    """

    path: str
    digest: str
    channels: int
    takes_sigma: bool
    size: tuple[int | None, int | None]  # the only height and width that it takes
    multiple: int = 1  # of the sides that it takes
    reach: int | None = None  # how far from a pixel it looks; None beyond MOST_REACH
    name: str = ""  # as the user gave it
    device: str = "cpu"
    threads: int = 1  # of the runtime's own; with 1, it runs on the threads that call it

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Model":
        """Check and measure a network. That is done on the CPU, since a cluster's driver has no GPU."""
        name = os.fspath(path)
        return replace(_measured(str(Path(name).absolute()), file_digest(name)), name=name)

    @property
    def colour(self) -> bool:
        return self.channels == 3

    @property
    def period(self) -> int:
        """The grid on which its inputs start."""
        return _BLOCK if self.reach is None else math.lcm(_BLOCK, self.multiple)

    @property
    def _margin(self) -> int:
        """How much of its surroundings each piece is given."""
        if self.reach is not None:
            return _rounded_up(self.reach, self.period)
        return min([_BLENDED_MARGIN, *(max(1, side // (8 * _BLOCK)) * _BLOCK for side in self.size if side)])

    @property
    def halo(self) -> int:
        """How far around a box `apply` reads."""
        return self._margin if self.reach is not None else 2 * self._margin

    def load(self) -> SharedRuntime:
        return load_runtime(self.path, self.digest, self.device, self.threads)

    def gpu_name(self) -> str | None:
        """Load it, and return the name of the GPU that it runs on in this process, if any."""
        return self.load().runtime.gpu

    def _side(self, length: int, axis: int) -> int:
        """Return the least side that the network takes and that holds `length` pixels."""
        return self.size[axis] or _rounded_up(max(length, _SMALLEST_SIDE), self.multiple)

    def _run(self, images: list[np.ndarray], sigma: float) -> list[np.ndarray]:
        """Run the network on (C, H, W) images in 0..1, which are mirrored at the bottom and right to fit it."""
        inputs = []
        for image in images:
            missing = [(0, self._side(length, axis) - length) for axis, length in enumerate(image.shape[1:])]
            padded = np.pad(image, [(0, 0), *missing], mode="symmetric")
            inputs.append(np.concatenate([padded, np.full_like(padded[:1], sigma)]) if self.takes_sigma else padded)
        with blamed_on(self.path, "the network failed", PpsdError):
            results = self.load().map(inputs)
        if any(each.shape != (self.channels, *seen.shape[1:]) for each, seen in zip(results, inputs, strict=True)):
            raise PpsdError(f"{printable(self.path)}: the network's result has another size than its input")
        if not all(np.isfinite(each).all() for each in results):
            raise PpsdError(f"{printable(self.path)}: the network gave NaN or infinite values")
        return [each[:, : image.shape[1], : image.shape[2]] for each, image in zip(results, images, strict=True)]

    def _pieces(self, start: int, stop: int, length: int, axis: int) -> list[tuple[slice, np.ndarray]]:
        """Return the pieces that cover `start` to `stop` along an axis, each with its weight at every pixel.

        Where pieces are blended, a narrow one lies across each end. The neighbouring tile runs the very same piece,
        so the two agree at their border without meeting.
        """
        period, margin, is_blended = self.period, self._margin, self.reach is None
        largest = _LARGEST_BLENDED_PIECE if is_blended else _LARGEST_PIECE
        if side := self.size[axis]:
            largest = length + period if length <= side else side - 2 * margin
        head, tail = [start // period * period], [min(_rounded_up(stop, period), length)]
        if is_blended and start > 0:
            head = [head[0] - margin, head[0] + margin]
        if is_blended and stop < length:
            tail = [stop // period * period - margin, stop // period * period + margin]
        pieces = []
        for first, last in itertools.pairwise(head + tail):
            for low, high in _divided(first, last, largest, period):
                span = slice(max(low - margin, 0), min(high + margin, length))
                # The weight passes one half at a cut. It stays 1 at the image's border, where no piece takes over.
                places = np.arange(span.start, span.stop, dtype=np.float32) + 0.5
                inside = np.minimum(
                    places - (low if low > 0 else -np.inf), (high if high < length else np.inf) - places
                )
                pieces.append((span, np.clip(0.5 + inside / (margin if is_blended else 1), 0, 1)))
        return pieces

    def pixels_run(self, box: Box, shape: tuple[int, ...], tile: int) -> int:
        """Count the pixels of all the pieces that the tiles in a box of an image take."""
        lengths = [0, 0]
        for axis in (0, 1):
            for start, stop in itertools.pairwise([*range(box[axis], box[axis + 2], tile), box[axis + 2]]):
                lengths[axis] += sum(len(weights) for _, weights in self._pieces(start, stop, shape[axis], axis))
        return math.prod(lengths)

    def apply(self, image: np.ndarray, box: Box, sigma: float = 0.0) -> np.ndarray:
        """Return a (C, H, W) image on the scale 0..255, with the network's result in `box` and just around it."""
        rows, columns = (self._pieces(box[axis], box[axis + 2], image.shape[axis + 1], axis) for axis in (0, 1))
        total, weight = np.zeros_like(image), np.zeros_like(image[0])
        for down, row_weights in rows:
            results = self._run([image[:, down, across] / 255 for across, _ in columns], sigma / 255)
            for (across, column_weights), result in zip(columns, results, strict=True):
                weights = np.outer(row_weights, column_weights)
                total[:, down, across] += 255 * weights * result
                weight[down, across] += weights
        return np.divide(total, weight, out=image.copy(), where=weight > 0)

    def __call__(self, image: np.ndarray, sigma: float) -> np.ndarray:
        """Denoise an (H, W) image, or an (H, W, 3) one if the network is for colour."""
        result = self.apply(np.moveaxis(np.atleast_3d(image), 2, 0), Box.around(image.shape), sigma)
        return np.moveaxis(result, 0, 2).reshape(image.shape)


def _rounded_up(length: int, multiple: int) -> int:
    return length + -length % multiple


def _divided(first: int, last: int, largest: int, period: int) -> list[tuple[int, int]]:
    """Cut a range into the fewest like parts that are no longer than `largest` and start on a grid of `period`."""
    if last <= first:
        return []
    count = math.ceil((last - first) / (largest // period * period))
    step = _rounded_up(math.ceil((last - first) / count), period)
    return list(itertools.pairwise([*range(first, last, step), last]))


def _find_multiple(model: Model, least: int) -> int:
    """Return what the sides of the network's input must be a multiple of, by trying. Few files state it."""
    runtime, name, failure = model.load(), printable(model.path), None
    for multiple in dict.fromkeys(math.lcm(least, each) for each in _MULTIPLES):
        # The two sides share no further factor, so they cannot both fit a stricter rule by chance.
        odd = math.ceil(_SMALLEST_SIDE / multiple) | 1
        height, width = model.size[0] or odd * multiple, model.size[1] or (odd + 2) * multiple
        try:
            [result] = runtime.map([np.full((model.channels + model.takes_sigma, height, width), 0.5, np.float32)])
        except Exception as error:  # each runtime has exceptions of its own
            failure = error
            continue
        if result.shape == (model.channels, height, width):
            return multiple
        if result.ndim == 3 and (scale := result.shape[1] / height) >= 2:
            raise SettingsError(f"{name}: it is an upscaler, by {scale:.0f}; ppsd takes networks of scale 1")
        failure = ValueError(f"it turns an image of shape {model.channels, height, width} into shape {result.shape}")
    with blamed_on(model.path, "cannot be used as a model"):
        raise failure or ValueError


def _find_reach(model: Model, axis: int) -> int | None:
    """Return how far from the edge of its input the network's result still depends on where that edge is.

    Two windows of a test strip are compared. They differ all over if the network pools over the whole image.
    """
    shift = math.lcm(_BLOCK, model.multiple)
    length, breadth = model._side(2 * MOST_REACH + shift + _BLOCK, axis), model._side(1, 1 - axis)
    most = min(MOST_REACH, (length // 4) // shift * shift if model.size[axis] else MOST_REACH)
    strip = np.random.default_rng(0).normal(0.5, 0.1, (model.channels, length + shift, breadth)).astype(np.float32)
    strip[:, :shift], strip[:, -shift:] = 0, 1
    windows = [each.swapaxes(1, axis + 1) for each in (strip[:, :length], strip[:, shift:])]
    first, second = (each.swapaxes(1, axis + 1) for each in model._run(windows, 25 / 255))
    changed = np.flatnonzero(np.abs(first[:, shift:] - second[:, :-shift]).max(axis=(0, 2)) > _NO_CHANGE)
    reach = int(np.minimum(changed + 1, length - shift - changed).max(initial=0))
    return reach if reach <= most else None


@functools.lru_cache(8)
def _measured(path: str, digest: str) -> Model:
    runtime = load_runtime(path, digest, "cpu", 1).runtime
    model = Model(path, digest, runtime.channels, runtime.takes_sigma, runtime.size)
    if model.channels not in (1, 3):
        raise SettingsError(f"{printable(path)}: it takes {model.channels} channels, and not grey or RGB")
    if any(side and side < _SMALLEST_SIDE for side in model.size):
        raise SettingsError(f"{printable(path)}: it takes only images of under {_SMALLEST_SIDE} pixels a side")
    model = replace(model, multiple=_find_multiple(model, runtime.multiple))
    if (down := _find_reach(model, 0)) is None or (across := _find_reach(model, 1)) is None:
        return model
    return replace(model, reach=max(down, across))
