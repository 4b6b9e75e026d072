"""The driver's side of a staged result: each task is given out as soon as those that it needs are done."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ...clusters.progress import Progress
from ...clusters.tasks import Sequel, Task
from ...errors import OutputError, printable
from ...picture.geometry import Box, count_tiles
from ...picture.pasts import InsetSource, PastSource
from ...picture.source import Info, Source
from ...picture.stack import Arrangement, StackSource
from ...storage.locks import Lock
from ...storage.stamp import Stamp
from ..destination import Destination, Written
from ..memory import tiles_of
from ..settings import Settings
from . import packs
from .pyramid import Pyramid
from .steps import Blueprint, OpenedPlane, open_plane, publish
from .workspace import Workspace, marker_for, stamp_in

_MOST_MESSAGES = 6  # about a stack's planes


def _is_as_version_1_saw_it(source: Source) -> bool:
    is_new_kind = isinstance(source, StackSource | PastSource | InsetSource) or source.validity
    has_odd_alpha = source.info.samples.shift and source.info.channels > source.info.colour_channels
    return not (is_new_kind or has_odd_alpha or source.info.premultiplied or source.info.unchanged)


class StagedRun:
    """It holds the result's lock until it is closed."""

    def __init__(self, source: Source, info: Info, to: Destination, settings: Settings, progress: Progress) -> None:
        self.source, self.progress, self.messages = source, progress, list[str]()
        self.lock = Lock(to.location)
        try:
            space = Workspace(to.location, marker_for(to.stamp))
            self.plan = self._take_over(
                Blueprint(space, to.kind, info, Arrangement.of(source), settings, to.stamp, False), to
            )
            if to.kind == "zarr" or not isinstance(source, StackSource):
                self.plan.pyramid(0, info).create()
        except BaseException:
            self.close()
            raise
        self.infos = [info] * self.plan.arrangement.planes
        self.tiles, self.done, self.kept = len(self.infos) * count_tiles(info.shape, settings.tile), 0, 0
        self.planes_left, self.unchanged, self.coding = len(self.infos), 0, dict(source.info.coding)
        self.plane_messages: Counter[str] = Counter()
        self.arrived: Counter[tuple[Any, ...]] = Counter()  # of the tasks that a further one waits for
        self.ended: Callable[[Exception | None], Sequel] | None = None
        self.has_failed = False

    def _take_over(self, plan: Blueprint, to: Destination) -> Blueprint:
        """Go on from an interrupted run, unless that would mix two methods in one picture."""
        marker = plan.space.found_marker()
        earlier = stamp_in(marker or {})
        if earlier.fingerprint == Stamp().fingerprint or plan.stamp.fingerprint == Stamp().fingerprint:
            pass  # there is none, or it is being saved from Python
        elif earlier == plan.stamp:
            return dataclasses.replace(plan, resumes=True)
        elif to.has_made(earlier):
            is_classic = earlier.method is None and plan.settings.method != "paper"
            if is_classic and _is_as_version_1_saw_it(self.source) and plan.pyramid(0, plan.info).has_array(0):
                settings = plan.settings.without_networks()
                if plan.settings.options.weights:
                    self.messages.append("finished by the classic method, as it was begun; --update redoes it")
                stamp, space = (
                    dataclasses.replace(plan.stamp, method=settings.method_tag),
                    Workspace(to.location, marker),
                )
                return dataclasses.replace(plan, space=space, settings=settings, stamp=stamp, resumes=True)
            self.messages.append("begun afresh, as its unfinished tiles were made by another method")
        elif not to.overwrite:
            raise OutputError(
                f"{printable(plan.space.folder)}: holds unfinished work for another input or other settings; "
                "use --overwrite to discard it"
            )
        plan.space.start_afresh()
        return plan

    def close(self) -> None:
        self.lock.close()

    def tasks(self, ended: Callable[[Exception | None], Sequel] | None = None) -> Iterator[Task]:
        """`ended` is called once, after the last task or the first failure. Without it, a failure is raised."""
        self.ended = ended
        self.progress("tiles", 0, self.tiles)
        if not isinstance(self.source, StackSource):
            return self._tile_tasks(0, self.source)
        return self._while_sound(
            self._task(open_plane, (self.plan, number, open_), partial(self._after_opening, number))
            for number, open_ in enumerate(self.source.stack.planes)
        )

    def _while_sound(self, tasks: Iterator[Task]) -> Iterator[Task]:
        return itertools.takewhile(lambda _: not self.has_failed, tasks)

    def _task(self, function: Callable[..., Any], arguments: tuple[Any, ...], then: Callable[[Any], Sequel]) -> Task:
        return Task(function, arguments, lambda result: None if self.has_failed else then(result), self._fail)

    def _fail(self, error: Exception) -> Sequel:
        if not self.ended:
            raise error
        is_first, self.has_failed = not self.has_failed, True
        return self.ended(error) if is_first else None

    def _is_last(self, key: tuple[Any, ...], count: int) -> bool:
        self.arrived[key] += 1
        return self.arrived[key] == count and bool(self.arrived.pop(key))

    def _count(self, tiles: int, kept: int) -> None:
        self.done, self.kept = self.done + tiles, self.kept + kept
        self.progress("tiles", min(self.done, self.tiles), self.tiles)

    def _after_opening(self, number: int, opened: OpenedPlane) -> Sequel:
        self.infos[number] = opened.page or self.plan.info
        self.plane_messages.update(opened.messages)
        self.unchanged += opened.is_unchanged
        self.coding = opened.coding if number == 0 else self.coding
        if opened.source:
            return self._tile_tasks(number, opened.source)
        self._count(count_tiles(self.infos[number].shape, self.plan.settings.tile), opened.kept)
        return self._after_plane()

    def _tile_tasks(self, number: int, source: Source) -> Iterator[Task]:
        pyramid = self.plan.pyramid(number, self.infos[number])
        return self._while_sound(
            self._task(Pyramid.write_tile, (pyramid, tile), partial(self._after_chunk, number, pyramid, 0, tile.box))
            for tile in tiles_of(source, self.plan.settings, pyramid.info.samples)
        )

    def _after_chunk(self, number: int, pyramid: Pyramid, level: int, box: Box, was_kept: bool | None) -> Sequel:
        if level == 0:
            self._count(1, bool(was_kept))
        if level + 1 < len(pyramid.shapes):
            parent, count = pyramid.above(level, box)
            if not self._is_last((number, level, parent), count):
                return None
            then = partial(self._after_chunk, number, pyramid, level + 1, parent)
            return [self._task(Pyramid.write_reduced, (pyramid, level + 1, parent), then)]
        if not self._is_last((number, "top"), count_tiles(pyramid.shapes[-1], pyramid.side)):
            return None
        return self._pack_tasks(number, pyramid) if self.plan.kind == "tiff" else self._after_plane()

    def _pack_tasks(self, number: int, pyramid: Pyramid) -> Iterator[Task]:
        count, quality = (
            sum(count_tiles(each, packs.SIDE) for each in pyramid.shapes),
            self.plan.quality_for(pyramid.info),
        )

        def then(_: None) -> Sequel:
            return self._after_plane() if self._is_last((number, "packs"), count) else None

        return self._while_sound(
            self._task(packs.write_pack, (pyramid, level, box, quality), then)
            for level, box in pyramid.boxes(packs.SIDE)
        )

    def _after_plane(self) -> Sequel:
        self.planes_left -= 1
        if self.planes_left or self.plan.kind not in ("zarr", "tiff"):
            return None
        try:
            self.lock.check()
        except OutputError as error:
            return self._fail(error)
        return [self._task(publish, (self.plan, self.infos), lambda _: self.ended(None) if self.ended else None)]

    def written(self) -> Written:
        planes, common = len(self.infos), self.plane_messages.most_common()
        told = [text if count == planes else f"{count} of {planes} planes: {text}" for text, count in common]
        told[_MOST_MESSAGES:] = [f"and {len(told) - _MOST_MESSAGES} more findings"] * (len(told) > _MOST_MESSAGES)
        told += [f"kept {self.kept} tiles from an interrupted run"] if self.kept else []
        is_unchanged = self.unchanged == planes or bool(self.source.info.unchanged)
        return Written(self.plan.space.name, (*told, *self.messages), is_unchanged, self.coding, self.plan.stamp.method)
