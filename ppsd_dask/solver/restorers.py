"""The ways to restore an image's planes, behind one interface."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..denoisers.models import Model
from ..denoisers.network import CELL, Network, load_network
from ..denoisers.weights import NETWORKS, WeightFiles, shipped_weights
from ..geometry import Box, Grid
from . import costs
from .chroma import softened
from .correction import corrected, textured
from .features import FAMILIES, Past, luma_of
from .options import SolverOptions
from .planes import CodedPicture, Groups, Iterations, PlaneSolver, restore_planes

Restored = tuple[list[np.ndarray], Iterations]
_WHOLLY_BLIND = 1.4  # the strength from which the blind network makes all of the result
_PART_GRID = Grid((2 * CELL, 2 * CELL))  # of the cells, and of JPEG blocks up to a subsampling of four
_WORTHWHILE_SHARE = 0.85  # of an image, up to which its part is worth decoding and measuring once more


class Restorer(ABC):
    """Turns an image's coded planes into restored planes of its full size."""

    period = 1  # results are the same in any window that starts on a grid of this size

    @property
    def halo(self) -> int:
        """How far it looks around a pixel, if that is farther than the codec's own step."""
        return 0

    @abstractmethod
    def restore(self, image: CodedPicture) -> Restored: ...

    @abstractmethod
    def cost(self, image: CodedPicture) -> float:
        """Estimate the CPU seconds for a megapixel, without restoring."""


class LeaveAlone(Restorer):
    def restore(self, image: CodedPicture) -> Restored:
        return [np.clip(each, 0, 255) for each in image.decoded], ()

    def cost(self, image: CodedPicture) -> float:
        return costs.DECODING * len(image.planes)


@dataclass(frozen=True)
class Classic(Restorer):
    """The Plug-and-Play loop alone. `solver` replaces the planes' own loop."""

    options: SolverOptions
    solver: PlaneSolver | None = None

    @property
    def period(self) -> int:  # type: ignore[override]
        return self.options.denoiser.period if isinstance(self.options.denoiser, Model) else 1

    @property
    def halo(self) -> int:
        return self.options.denoiser.halo if isinstance(self.options.denoiser, Model) else 0

    def restore(self, image: CodedPicture) -> Restored:
        return restore_planes(image, self.options, self.solver)

    def cost(self, image: CodedPicture) -> float:
        return LeaveAlone().cost(image) + costs.of_loop(image, self.options)


@dataclass(frozen=True)
class _InPart(Restorer):
    """Decodes the image, and restores the part that is not blank. That spares even the passes that copy the rest."""

    restorer: Restorer
    box: Box  # all beyond it is blank, or not wanted
    window: Box  # the box and its halo
    part: CodedPicture  # in the window

    @classmethod
    def of(cls, restorer: Restorer, image: CodedPicture, is_occupied: np.ndarray) -> "_InPart | None":
        """Cut around the occupied cells. Return None if little would be spared, or if the planes cannot be cut."""
        whole = Box.around(image.shape)
        rows, columns = ((CELL * np.flatnonzero(is_occupied.any(axis=axis))).tolist() for axis in (1, 0))
        box = Box(rows[0], columns[0], rows[-1] + CELL, columns[-1] + CELL).clipped(whole)
        window = box.grown(restorer.halo, _PART_GRID).clipped(whole)
        if window.area > _WORTHWHILE_SHARE * whole.area or not (part := image.part(window)):
            return None
        return cls(restorer, box, window, part)

    def restore(self, image: CodedPicture) -> Restored:
        (planes, _), (restored, iterations) = LeaveAlone().restore(image), self.restorer.restore(self.part)
        for part, whole in zip(restored, planes, strict=True):
            whole[self.box.slices] = part[self.box.relative_to(self.window).slices]
        return planes, iterations

    def cost(self, image: CodedPicture) -> float:
        share = self.window.area / math.prod(image.shape)
        return LeaveAlone().cost(image) + share * self.restorer.cost(self.part)


@dataclass(frozen=True)
class _WithNetwork(Restorer):
    """The loop that a network was trained on, and then the network."""

    options: SolverOptions
    period = CELL

    @abstractmethod
    def _name(self, family: str) -> str: ...

    @abstractmethod
    def _view_count(self) -> int: ...

    @abstractmethod
    def _correct(self, image: CodedPicture, start: list[np.ndarray]) -> list[np.ndarray]: ...

    def _network(self, family: str) -> Network:
        assert self.options.weights
        return load_network(self.options.weights, self._name(family))

    def _loop(self, image: CodedPicture) -> Classic:
        start = self._network(image.family).weights.start
        return Classic(image.loop_options(replace(self.options, strength=1), start))

    def _shortcut(self, image: CodedPicture, groups: Groups) -> Restorer | None:
        """Return the restorer to use instead, if the network does not apply to all of this image."""
        if image.family not in FAMILIES:
            return Classic(self.options)
        is_occupied = image.wanted_cells() & ~np.all([group.cells.is_empty for _, group in groups], axis=0)
        if not is_occupied.any():
            return LeaveAlone()
        # A callback is shown the whole image.
        return None if self.options.callback else _InPart.of(self, image, is_occupied)

    @property
    def halo(self) -> int:
        assert self.options.weights
        return max(self.options.weights.load(name).reach for name in set(map(self._name, FAMILIES)))

    def restore(self, image: CodedPicture) -> Restored:
        groups = image.groups()
        if shortcut := self._shortcut(image, groups):
            return shortcut.restore(image)
        start, iterations = self._loop(image).restore(image)
        return [each for rows, group in groups for each in self._correct(group, start[rows])], iterations

    def cost(self, image: CodedPicture) -> float:
        groups = image.groups()
        if shortcut := self._shortcut(image, groups):
            return costs.LOOKING + shortcut.cost(image)
        weights, views = self._network(image.family).weights, self._view_count()
        return self._loop(image).cost(image) + sum(costs.of_network(weights, each.cells, views) for _, each in groups)


@dataclass(frozen=True)
class Learned(_WithNetwork):
    """Restores an image that was compressed once. The result agrees with the file."""

    softens_chroma: bool = True  # off only to fit that step

    def _name(self, family: str) -> str:
        kind = "jpeg" if family == "jpeg" else "other"
        return name if (name := f"{kind}-{self.options.effort}") in NETWORKS else kind

    def _view_count(self) -> int:
        return 2 if self.options.effort == "high" else 1

    def _correct(self, image: CodedPicture, start: list[np.ndarray]) -> list[np.ndarray]:
        network = self._network(image.family)
        planes = corrected(network, image, start, self._view_count())
        planes = [coded.project(each) for coded, each in zip(image.planes, planes, strict=True)]
        is_due = self.softens_chroma and network.weights.sharp_chroma and image.setting().layout == "ycc"
        return softened(image, planes) if is_due else planes


@dataclass(frozen=True)
class Blind(_WithNetwork):
    """Undoes earlier compression. The last file's cells are not the original's, so nothing is projected."""

    past: Past

    def _name(self, family: str) -> str:
        return "blind"

    def _view_count(self) -> int:
        # With no cells to return to, its views differ more, so a second one gains 0.05 dB.
        return 1 if self.options.effort == "low" else 2

    def _correct(self, image: CodedPicture, start: list[np.ndarray]) -> list[np.ndarray]:
        past = self.past.strengthened(max(self.options.strength, 1), float(image.setting().low_steps()[0]))
        return corrected(self._network(image.family), image, start, self._view_count(), past)


@dataclass(frozen=True)
class WithModel(Restorer):
    """A user's network on the decoded image. Its result is projected into the file's quantisation cells."""

    model: Model
    for_chroma: Restorer  # if the network is for grey images
    projects: bool  # after earlier compression, the last file's cells are not the original's

    @property
    def period(self) -> int:  # type: ignore[override]
        return math.lcm(self.model.period, CELL)

    @property
    def halo(self) -> int:
        return max(self.model.halo, self.for_chroma.halo)

    def _restore_group(self, group: CodedPicture) -> list[np.ndarray]:
        def network(channels: np.ndarray) -> np.ndarray:
            decoded = np.clip(channels, 0, 255)
            # Blended pieces reach beyond their tile anyway, and must lie where the next tile's do.
            box = (group.tile or group.wanted) if self.model.reach is None else group.wanted_blocks()
            return decoded + group.cells.shares(group.shape) * (self.model.apply(decoded, box) - decoded)

        if not group.occupied_cells().any():
            return LeaveAlone().restore(group)[0]
        if self.model.colour:
            rgb = network(group.to_rgb(group.decoded))
            return [luma_of(rgb)] if len(group.planes) == 1 else group.from_rgb(rgb)
        luma = network(group.ycbcr[0][None])
        if len(group.planes) == 1:
            return list(luma)
        rgb = group.to_rgb(self.for_chroma.restore(group)[0])
        return group.from_rgb(rgb + luma - luma_of(rgb))

    def restore(self, image: CodedPicture) -> Restored:
        planes = [each for _, group in image.groups() for each in self._restore_group(group)]
        if self.projects:
            planes = [coded.project(each) for coded, each in zip(image.planes, planes, strict=True)]
        return planes, ()

    def cost(self, image: CodedPicture) -> float:
        groups = [group for _, group in image.groups() if group.occupied_cells().any()]
        chroma = [self.for_chroma.cost(each) for each in groups if len(each.planes) > 1 and not self.model.colour]
        return costs.LOOKING + costs.MODEL * len(groups) + sum(chroma)


@dataclass(frozen=True)
class Blend(Restorer):
    """Interpolates between two restorers' results. `share` is the weight of the second."""

    first: Restorer
    second: Restorer
    share: float

    @property
    def period(self) -> int:  # type: ignore[override]
        return max(self.first.period, self.second.period)

    @property
    def halo(self) -> int:
        return max(self.first.halo, self.second.halo)

    def restore(self, image: CodedPicture) -> Restored:
        (first, _), (second, iterations) = self.first.restore(image), self.second.restore(image)
        return [old + self.share * (new - old) for old, new in zip(first, second, strict=True)], iterations

    def cost(self, image: CodedPicture) -> float:
        return self.first.cost(image) + self.second.cost(image)


@dataclass(frozen=True)
class Textured(Restorer):
    """Another restorer's result, with plausible fine texture put back."""

    restorer: Restorer
    weights: WeightFiles
    amount: float
    past: Past | None

    @property
    def period(self) -> int:  # type: ignore[override]
        return math.lcm(self.restorer.period, CELL)

    @property
    def halo(self) -> int:
        return max(self.restorer.halo, self.weights.load("texture").reach)

    def restore(self, image: CodedPicture) -> Restored:
        network = load_network(self.weights, "texture")
        # The texture depends almost wholly on what was restored within one cell.
        seen = image.wanted.grown(CELL, Grid()).clipped(Box.around(image.shape))
        planes, iterations = self.restorer.restore(replace(image, wanted=seen, tile=image.wanted))
        for rows, group in image.groups():
            if group.occupied_cells().any():
                planes[rows] = textured(network, group, planes[rows], self.amount, self.past)
        if self.past is None:
            planes = [coded.project(each) for coded, each in zip(image.planes, planes, strict=True)]
        return planes, iterations

    def cost(self, image: CodedPicture) -> float:
        own = sum(costs.of_network(self.weights.load("texture"), each.cells, 1) for _, each in image.groups())
        return self.restorer.cost(image) + own


def _assumed_past(options: SolverOptions, past: Past | None) -> Past | None:
    """Return the earlier compression to undo. A strength above 1 says that there is more than was found."""
    if options.strength <= 1 or not options.weights:
        return past
    past = past or Past(0, certainty=0)
    return replace(past, certainty=min(1, past.certainty + (options.strength - 1) / (_WHOLLY_BLIND - 1)))


def _at_full_strength(options: SolverOptions, past: Past | None, solver: PlaneSolver | None) -> Restorer:
    if solver or not options.weights:
        return Classic(options, solver)
    if past is None:
        return Learned(options)
    if past.certainty == 1:
        return Blind(options, past)
    return Blend(Learned(replace(options, callback=None)), Blind(options, past), past.certainty)


def choose_restorer(options: SolverOptions, past: Past | None = None, solver: PlaneSolver | None = None) -> Restorer:
    """Return the restorer for these options and this earlier compression."""
    past = _assumed_past(options, past)
    restorer = _at_full_strength(options, past, solver)
    if options.model:
        restorer = WithModel(options.model, restorer, projects=past is None)
    if options.strength < 1:
        restorer = Blend(LeaveAlone(), restorer, options.strength)
    return (
        Textured(restorer, options.weights or shipped_weights(), options.texture, past) if options.texture else restorer
    )
