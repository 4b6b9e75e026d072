"""The driver's side of a staged result: each task is given out as soon as those that it needs are done."""

import contextlib
import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ...clusters.progress import Progress
from ...clusters.tasks import Sequel, Task
from ...errors import OutputError
from ...picture.geometry import Box, count_tiles
from ...picture.pasts import InsetSource, PastSource
from ...picture.source import Source
from ...picture.stack import StackSource
from ...storage.locks import Lock
from ...storage.origin import InputChangedError
from ..destination import FileDestination, Result
from ..plan import Plan
from . import packs
from .pyramid import Pyramid
from .steps import Blueprint, OpenedPlane, open_plane, publish
from .workspace import Workspace, inputs_of

_MOST_MESSAGES = 6  # about a stack's planes
_FEW_TILES = 16  # not worth keeping after a failure


def _is_read_as_ever(source: Source) -> bool:
    """Whether every release's classic method makes the same tiles of it."""
    info, is_new_kind = source.info, isinstance(source, StackSource | PastSource | InsetSource) or source.validity
    return info.samples.bits == 8 and not (
        is_new_kind or info.range or info.notes or info.premultiplied or info.unchanged
    )


class StagedRun:
    """It holds the result's lock until it is closed."""

    def __init__(self, plan: Plan, progress: Progress) -> None:
        assert plan.layout and isinstance(plan.to, FileDestination)
        self.plan, self.progress, self.notes = plan, progress, list[str]()
        layout, place = plan.layout, plan.to.place
        self.lock = Lock(place.name, inputs_of(place))
        try:
            place.check_name()
            space = Workspace.of(place.name, is_store=layout.sink.is_store, stamp=place.stamp)
            self.blueprint = self._take_over(Blueprint(space, place, layout, plan.settings, resumes=False))
            if layout.sink.is_store or not isinstance(plan.source, StackSource):
                self.blueprint.pyramid(0, layout).create(layout)
        except BaseException:
            self.close()
            raise
        to = dataclasses.replace(plan.to, place=self.blueprint.place)
        self.plan = dataclasses.replace(plan, settings=self.blueprint.settings, to=to)
        self.layouts = [layout] * layout.arrangement.planes
        self.tiles, self.done, self.kept = len(self.layouts) * count_tiles(layout.info.shape, plan.settings.tile), 0, 0
        self.planes_left, self.unchanged, self.coding = len(self.layouts), 0, dict(plan.info.coding)
        self.plane_messages: Counter[str] = Counter()
        self.arrived: Counter[tuple[Any, ...]] = Counter()  # of the tasks that a further one waits for
        self.ended: Callable[[Exception | None], Sequel] | None = None
        self.has_failed = False

    def _take_over(self, new: Blueprint) -> Blueprint:
        """Go on from an interrupted run, unless that would mix two methods in one picture."""
        earlier, place = new.space.found_stamp(), new.place
        if earlier and earlier != place.stamp and place.has_made(earlier):
            is_classic = (earlier.method or "classic").startswith("classic") and new.settings.method != "paper"
            if is_classic and _is_read_as_ever(self.plan.source) and new.pyramid(0, new.layout).has_array(0):
                settings = new.settings.without_networks()
                if new.settings.options.weights:
                    self.notes.append("finished by the classic method, as it was begun; --update redoes it")
                place = dataclasses.replace(place, stamp=dataclasses.replace(place.stamp, method=settings.method_tag))
                space = dataclasses.replace(new.space, marker=new.space.found_marker())
                return Blueprint(space, place, new.layout, settings, resumes=True)
            self.notes.append("begun afresh, as its unfinished tiles were made by another method")
        return dataclasses.replace(new, resumes=new.space.take_over(place))

    def give_up(self, error: Exception) -> None:
        """What was made stays for a rerun, unless it is little, or of an input that is no more."""
        if self.tiles <= _FEW_TILES or isinstance(error, InputChangedError):
            with contextlib.suppress(OutputError):
                self.lock.check()
                self.blueprint.space.discard()

    def close(self) -> None:
        self.lock.close()

    def tasks(self, ended: Callable[[Exception | None], Sequel] | None = None) -> Iterator[Task]:
        """`ended` is called once, after the last task or the first failure. Without it, a failure is raised."""
        self.ended = ended
        self.progress("tiles", 0, self.tiles)
        if not isinstance(self.plan.source, StackSource):
            return self._tile_tasks(0, self.plan)
        return self._while_sound(
            self._task(open_plane, (self.blueprint, number, open_), partial(self._after_opening, number))
            for number, open_ in enumerate(self.plan.source.stack.planes)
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
        self.layouts[number] = opened.page or self.blueprint.layout
        self.plane_messages.update(opened.messages)
        self.unchanged += opened.is_unchanged
        self.coding = opened.coding if number == 0 else self.coding
        if opened.plan:
            return self._tile_tasks(number, opened.plan)
        self._count(count_tiles(self.layouts[number].info.shape, self.plan.settings.tile), opened.kept)
        return self._after_plane()

    def _tile_tasks(self, number: int, plan: Plan) -> Iterator[Task]:
        pyramid = self.blueprint.pyramid(number, self.layouts[number])
        return self._while_sound(
            self._task(Pyramid.write_tile, (pyramid, tile), partial(self._after_chunk, number, pyramid, 0, tile.box))
            for tile in plan.tiles()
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
        return self._pack_tasks(number, pyramid) if self.blueprint.has_packs else self._after_plane()

    def _pack_tasks(self, number: int, pyramid: Pyramid) -> Iterator[Task]:
        count = sum(count_tiles(each, packs.SIDE) for each in pyramid.shapes)

        def then(_: None) -> Sequel:
            return self._after_plane() if self._is_last((number, "packs"), count) else None

        return self._while_sound(
            self._task(packs.write_pack, (pyramid, level, box), then) for level, box in pyramid.boxes(packs.SIDE)
        )

    def _after_plane(self) -> Sequel:
        self.planes_left -= 1
        if self.planes_left or not self.blueprint.layout.takes_tiles:
            return None
        try:
            self.lock.check()
        except OutputError as error:
            return self._fail(error)
        return [self._task(publish, (self.blueprint, self.layouts), lambda _: self.ended(None) if self.ended else None)]

    def messages(self) -> list[str]:
        planes, common = len(self.layouts), self.plane_messages.most_common()
        told = [text if count == planes else f"{count} of {planes} planes: {text}" for text, count in common]
        if len(told) > _MOST_MESSAGES:
            told[_MOST_MESSAGES:] = [f"and {len(told) - _MOST_MESSAGES} more findings"]
        if self.kept:
            told.append(f"kept {self.kept} tiles from an interrupted run")
        return [*told, *self.notes]

    def result(self) -> Result:
        info, place = self.plan.info, self.blueprint.place
        messages = (*info.messages, *self.messages(), *self.blueprint.layout.messages)
        is_unchanged = self.unchanged == len(self.layouts) or bool(info.unchanged)
        return Result(messages, is_unchanged, self.coding, place.stamp.method, place.name)
