"""The ways to restore a picture's planes, behind one interface."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..denoisers.models import Model
from ..denoisers.network import CELL, Network, load_network
from ..denoisers.weights import NETWORKS, WeightFiles, shipped_weights
from ..kernels.boxes import Box, Grid
from . import costs
from .correction import corrected, textured
from .features import FAMILIES, Past, luma_of
from .occupied import OccupiedPart, occupied_part
from .options import SolverOptions
from .planes import CodedPicture, Groups, Iterations, PlaneSolver, restore_planes

Restored = tuple[list[np.ndarray], Iterations]
_WHOLLY_BLIND = 1.4  # the strength from which the blind network makes all of the result


class Restorer(ABC):
    """Coded planes in; planes of the picture's full size out."""

    period = 1  # results are the same in any window that starts on a grid of this size

    @property
    def halo(self) -> int:
        """How far it looks around a pixel, if that is farther than the codec's own step."""
        return 0

    @abstractmethod
    def restore(self, picture: CodedPicture) -> Restored: ...

    @abstractmethod
    def cost(self, picture: CodedPicture) -> float:
        """Foreseen without restoring, for each pixel, in the unit of `costs`."""


class LeaveAlone(Restorer):
    def restore(self, picture: CodedPicture) -> Restored:
        return [np.clip(each, 0, 255) for each in picture.decoded], ()

    def cost(self, picture: CodedPicture) -> float:
        return costs.DECODING * len(picture.planes)


@dataclass(frozen=True)
class Classic(Restorer):
    """The Plug-and-Play loop alone. `solver` replaces the planes' own loop."""

    options: SolverOptions
    solver: PlaneSolver | None = None

    @property
    def halo(self) -> int:
        return self.options.denoiser.halo if isinstance(self.options.denoiser, Model) else 0

    def restore(self, picture: CodedPicture) -> Restored:
        return restore_planes(picture, self.options, self.solver)

    def cost(self, picture: CodedPicture) -> float:
        return LeaveAlone().cost(picture) + costs.of_loop(picture, self.options)


@dataclass(frozen=True)
class _InPart(Restorer):
    """Decodes the picture, and restores its occupied part."""

    restorer: Restorer
    part: OccupiedPart

    def restore(self, picture: CodedPicture) -> Restored:
        (planes, _), (restored, iterations) = LeaveAlone().restore(picture), self.restorer.restore(self.part.picture)
        self.part.paste(restored, planes)
        return planes, iterations

    def cost(self, picture: CodedPicture) -> float:
        share = self.part.window.area / math.prod(picture.shape)
        return LeaveAlone().cost(picture) + share * self.restorer.cost(self.part.picture)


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
    def _correct(self, picture: CodedPicture, start: list[np.ndarray]) -> list[np.ndarray]: ...

    def _network(self, family: str) -> Network:
        assert self.options.weights
        return load_network(self.options.weights, self._name(family))

    def _loop(self, picture: CodedPicture) -> Classic:
        start = self._network(picture.family).weights.start
        return Classic(picture.loop_options(replace(self.options, strength=1), start))

    def _shortcut(self, picture: CodedPicture, groups: Groups) -> Restorer | None:
        """What serves in its place, if the network is not for all of this picture."""
        if picture.family not in FAMILIES:
            return Classic(self.options)
        is_occupied = picture.wanted_cells() & ~np.all([group.cells.is_empty for _, group in groups], axis=0)
        if not is_occupied.any():
            return LeaveAlone()
        # A callback is shown the whole picture.
        part = None if self.options.callback else occupied_part(picture, is_occupied, self.halo)
        return _InPart(self, part) if part else None

    @property
    def halo(self) -> int:
        assert self.options.weights
        return max(self.options.weights.load(name).reach for name in set(map(self._name, FAMILIES)))

    def restore(self, picture: CodedPicture) -> Restored:
        groups = picture.groups()
        if shortcut := self._shortcut(picture, groups):
            return shortcut.restore(picture)
        start, iterations = self._loop(picture).restore(picture)
        return [each for rows, group in groups for each in self._correct(group, start[rows])], iterations

    def cost(self, picture: CodedPicture) -> float:
        groups = picture.groups()
        if shortcut := self._shortcut(picture, groups):
            return costs.LOOKING + shortcut.cost(picture)
        weights, views = self._network(picture.family).weights, self._view_count()
        return self._loop(picture).cost(picture) + sum(
            costs.of_network(weights, each.cells, views) for _, each in groups
        )


class Learned(_WithNetwork):
    """For a picture that was coded once. The result agrees with the file."""

    def _name(self, family: str) -> str:
        kind = "jpeg" if family == "jpeg" else "other"
        return name if (name := f"{kind}-{self.options.effort}") in NETWORKS else kind

    def _view_count(self) -> int:
        return 2 if self.options.effort == "high" else 1

    def _correct(self, picture: CodedPicture, start: list[np.ndarray]) -> list[np.ndarray]:
        planes = corrected(self._network(picture.family), picture, start, self._view_count())
        return [coded.project(each) for coded, each in zip(picture.planes, planes, strict=True)]


@dataclass(frozen=True)
class Blind(_WithNetwork):
    """For a picture with a past. Its last file's cells are not the original's, so nothing is projected."""

    past: Past

    def _name(self, family: str) -> str:
        return "blind"

    def _view_count(self) -> int:
        """With no cells to return to, its views differ more, so a second one gains 0.05 dB."""
        return 1 if self.options.effort == "low" else 2

    def _correct(self, picture: CodedPicture, start: list[np.ndarray]) -> list[np.ndarray]:
        past = self.past.strengthened(max(self.options.strength, 1), float(picture.setting().low_steps()[0]))
        return corrected(self._network(picture.family), picture, start, self._view_count(), past)


@dataclass(frozen=True)
class WithModel(Restorer):
    """A user's network on the decoded image. Its result is projected into the file's quantisation cells."""

    model: Model
    for_chroma: Restorer  # if the network is for grey images
    past: Past | None  # after earlier compression, the last file's cells are not the original's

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

    def restore(self, picture: CodedPicture) -> Restored:
        planes = [each for _, group in picture.groups() for each in self._restore_group(group)]
        projected = [coded.project(each) for coded, each in zip(picture.planes, planes, strict=True)]
        return (_mixed(projected, planes, self.past.certainty) if self.past else projected), ()

    def cost(self, picture: CodedPicture) -> float:
        groups = [group for _, group in picture.groups() if group.occupied_cells().any()]
        chroma = [self.for_chroma.cost(each) for each in groups if len(each.planes) > 1 and not self.model.colour]
        return costs.LOOKING + costs.MODEL * len(groups) + sum(chroma)


@dataclass(frozen=True)
class Blend(Restorer):
    """`share` of the way from one restorer's result to another's."""

    first: Restorer
    second: Restorer
    share: float

    @property
    def period(self) -> int:  # type: ignore[override]
        return max(self.first.period, self.second.period)

    @property
    def halo(self) -> int:
        return max(self.first.halo, self.second.halo)

    def restore(self, picture: CodedPicture) -> Restored:
        (first, _), (second, iterations) = self.first.restore(picture), self.second.restore(picture)
        return _mixed(first, second, self.share), iterations

    def cost(self, picture: CodedPicture) -> float:
        return self.first.cost(picture) + self.second.cost(picture)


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

    def restore(self, picture: CodedPicture) -> Restored:
        network = load_network(self.weights, "texture")
        # The texture depends almost wholly on what was restored within one cell.
        seen = picture.wanted.grown(CELL, Grid()).clipped(Box.around(picture.shape))
        planes, iterations = self.restorer.restore(replace(picture, wanted=seen, tile=picture.wanted))
        for rows, group in picture.groups():
            if group.occupied_cells().any():
                planes[rows] = textured(network, group, planes[rows], self.amount, self.past)
        if self.past is None:
            planes = [coded.project(each) for coded, each in zip(picture.planes, planes, strict=True)]
        return planes, iterations

    def cost(self, picture: CodedPicture) -> float:
        own = sum(costs.of_network(self.weights.load("texture"), each.cells, 1) for _, each in picture.groups())
        return self.restorer.cost(picture) + own


def _mixed(first: Sequence[np.ndarray], second: Sequence[np.ndarray], share: float) -> list[np.ndarray]:
    return [old + share * (new - old) for old, new in zip(first, second, strict=True)]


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
    past = _assumed_past(options, past)
    restorer = _at_full_strength(options, past, solver)
    if options.model:
        restorer = WithModel(options.model, restorer, past)
    if options.strength < 1:
        restorer = Blend(LeaveAlone(), restorer, options.strength)
    return (
        Textured(restorer, options.weights or shipped_weights(), options.texture, past) if options.texture else restorer
    )
