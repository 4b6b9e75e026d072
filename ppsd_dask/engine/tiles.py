"""Restore an image in haloed tiles. Tiles are cut from the upright image, whatever the output."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..geometry import Box, Grid, stored_box, upright
from ..picture.metadata import Metadata
from ..picture.source import MARGIN, CodingFacts, Info, Patch, Samples, Source, Validity, result_info
from ..solver.options import SolverOptions
from ..solver.planes import CodedPicture, Iterations, PlaneSolver
from ..solver.restorers import choose_restorer


def _window(source: Source, box: Box, options: SolverOptions) -> Box:
    """Return all that the codec's step and the restorers look at, from a corner that is on all their grids."""
    (height, width), (y, x) = source.grid
    restorers = [choose_restorer(options, past) for past in (None, *source.pasts)]
    period, halo = math.lcm(*(each.period for each in restorers)), max(each.halo for each in restorers)
    size = math.lcm(height, period), math.lcm(width, period)
    # The restorers' grid starts with the codec's first block, which may begin before the image does.
    grid = Grid(size, (-(-y % height), -(-x % width)))
    return box.grown(max(source.halo, halo), grid).clipped(Box.around(source.info.shape))


@dataclass(frozen=True)
class Tile:
    """One tile's work, which can be sent to a worker."""

    box: Box  # in the upright image
    stored: Box
    load: Callable[[], Patch]
    load_validity: Callable[[], Validity] | None  # of `around`
    around: Box
    info: Info
    samples: Samples
    options: SolverOptions

    @classmethod
    def of(cls, source: Source, box: Box, samples: Samples, options: SolverOptions) -> "Tile":
        info = dataclasses.replace(source.info, metadata=Metadata(), coding=CodingFacts(), notes=(), left_out=())
        stored = stored_box(box, info.shape, info.orientation)
        around = stored.grown(MARGIN, Grid()).clipped(Box.around(info.shape))
        validity = source.validity(around) if source.validity else None
        window = _window(source, stored, options)
        return cls(box, stored, source.loader(window), validity, around, info, samples, options)

    def coded(self, patch: Patch) -> CodedPicture:
        as_coded = dataclasses.replace(patch.colour, inverted=())
        wanted = self.stored.clipped(patch.box).relative_to(patch.box)
        return CodedPicture(
            patch.planes,
            patch.box.shape,
            as_coded,
            self.info.colour == "rgb",
            wanted,
            origin=(patch.box.top, patch.box.left),
        )

    def cost(self, patch: Patch) -> float:
        """Estimate what restoring the loaded patch takes, in CPU seconds of the core that `solver.costs` describes."""
        parts = [each for each in (patch, *(inset for _, inset in patch.insets)) if each.planes]
        return (
            sum(choose_restorer(self.options, each.past).cost(self.coded(each)) * each.box.area for each in parts) / 1e6
        )

    def _restore_into(self, pixels: np.ndarray, box: Box, patch: Patch, solver: PlaneSolver | None) -> Iterations:
        """Restore the colour channels of `box` into `pixels`."""
        planes, history = choose_restorer(self.options, patch.past, solver).restore(self.coded(patch))
        patch.store(planes, box, self.samples, pixels)
        return history

    def _restored(self, patch: Patch, solver: PlaneSolver | None) -> tuple[np.ndarray, Iterations]:
        pixels, count = np.empty((*self.stored.shape, self.info.channels), self.samples.dtype), len(patch.planes)
        if patch.carried is not None:
            carried = patch.carried[self.stored.relative_to(patch.box).slices]
            pixels[..., count:] = self.samples.convert(carried, self.info.samples)
        history = self._restore_into(pixels, self.stored, patch, solver) if count else ()
        for box, inset in patch.insets:
            if not (shared := box.clipped(self.stored)).is_empty:
                own = self._restore_into(pixels[shared.relative_to(self.stored).slices], shared, inset, None)
                history = history or own
        return pixels, history

    def _straighten_alpha(self, pixels: np.ndarray) -> None:
        info, samples = self.info, self.samples
        if info.has_bands or info.channels != info.colour_channels + 1 or not (info.premultiplied or samples.shift):
            return
        alpha = samples.to_scale(pixels[..., -1:])
        if info.premultiplied:
            samples.store(samples.to_scale(pixels[..., :-1]) * (255 / np.maximum(alpha, 1e-3)), pixels[..., :-1])
        if samples.shift:  # viewers take only the type's maximum for opaque
            Samples.of_bits(8 * pixels.itemsize).store(alpha, pixels[..., -1:])

    def restore(self, patch: Patch | None = None, solver: PlaneSolver | None = None) -> tuple[np.ndarray, Iterations]:
        """Return the upright (H, W, C) pixels, with any mask as one more channel."""
        validity, inside = self.load_validity and self.load_validity(), self.stored.relative_to(self.around).slices
        if validity is None or validity.decoded is None:
            pixels, history = self._restored(patch or self.load(), solver)
        else:
            decoded = self.samples.convert(validity.decoded, self.info.samples)
            has_data = validity.valid[inside].any()
            pixels, history = self._restored(patch or self.load(), solver) if has_data else (decoded[inside].copy(), ())
            validity.protect(pixels, decoded, inside, result_info(self.info, self.samples).nodata)
        self._straighten_alpha(pixels)
        if validity and validity.mask is not None:
            opaque = self.samples.peak if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
            pixels = np.dstack([pixels, validity.mask[inside] * pixels.dtype.type(opaque)])
        return upright(pixels, self.info.orientation), history
