"""Build a large result tile by tile in a Zarr store, to which any worker can add and from which a rerun goes on."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..clusters import FollowUps, Progress, Rounds, Runner, Task, as_tasks, call, no_progress
from ..formats.layout import Layout
from ..geometry import Box, count_tiles, tiles
from ..picture.source import Source
from ..picture.stack import Arrangement, StackSource
from .destination import FileDestination, Place, Result
from .memory import as_source, restore_pixels
from .migrations import can_finish_tiles
from .plan import Plan, make_plan
from .pyramid import PACK_SIDE, Pyramid, level_shapes
from .resumable import ResumableRun, Workspace
from .settings import Settings

_MOST_MESSAGES = 6  # about a stack's planes
_FEW_TILES = 16  # not worth keeping after a failure


@dataclass(frozen=True)
class StagedOutput:
    """What a worker needs to know of a staged result: its plan without the source."""

    workspace: Workspace
    place: Place
    layout: Layout
    settings: Settings
    resumes: bool = False

    @property
    def has_packs(self) -> bool:
        return self.layout.takes_tiles and not self.layout.sink.is_store

    def pyramid(self, plane: int, layout: Layout) -> Pyramid:
        shapes, arrangement, prefix = (
            level_shapes(layout.info.shape, is_flat=not layout.has_levels),
            layout.arrangement,
            "",
        )
        if not layout.sink.is_store:  # each plane then has arrays of its own
            prefix = f"plane-{plane}/" if plane else ""
            arrangement, plane = Arrangement(layout.info.result_channels), 0
        side, origin = self.settings.tile, self.place.origin
        return Pyramid(self.workspace, origin, prefix, layout.bare(), shapes, side, arrangement, plane, self.resumes)


def fill_pyramid(
    output: StagedOutput, pyramid: Pyramid, plan: Plan, count_tile: Callable[[bool], object]
) -> Rounds[None]:
    """Yield the tasks that write one plane. `count_tile` is told of each tile whether an earlier run had written it."""
    finished: Counter[tuple[int, Box]] = Counter()  # for a chunk, how many of those that it is reduced from

    def after_chunk(level: int, box: Box, was_kept: bool) -> FollowUps:
        if level == 0:
            count_tile(was_kept)
        if level + 1 == len(pyramid.shapes):
            return None
        parent, children = pyramid.parent_chunk(level, box)
        finished[level, parent] += 1
        if finished[level, parent] < children:
            return None
        del finished[level, parent]
        return [Task(Pyramid.write_reduced, (pyramid, level + 1, parent), partial(after_chunk, level + 1, parent))]

    yield (Task(Pyramid.write_tile, (pyramid, tile), partial(after_chunk, 0, tile.box)) for tile in plan.tiles())
    if output.has_packs:
        packs = ((level, box) for level, shape in enumerate(pyramid.shapes) for box in tiles(shape, PACK_SIDE))
        yield (Task(Pyramid.write_pack, (pyramid, level, box)) for level, box in packs)


@dataclass(frozen=True)
class OpenedPlane:
    """What a worker found in one plane of a stack."""

    page: Layout | None  # if it differs from plane to plane
    messages: tuple[str, ...]
    is_unchanged: bool
    coding: dict[str, object]
    plan: Plan | None = None  # None if the plane is finished
    kept: int = 0  # tiles from an earlier run


def open_plane(output: StagedOutput, number: int, open_source: Callable[[], Source]) -> OpenedPlane:
    """Plan one plane of a stack. One that is small or must be decoded whole is also written."""
    plan, inline = make_plan(open_source(), output.settings), Runner()
    page = output.layout.page(plan.info, plan.samples) if output.layout.has_pages else None
    layout, found = page or output.layout, plan.source.info
    plan = dataclasses.replace(plan, samples=layout.info.samples)
    messages = (*found.messages, *(page.messages if page and number else ()))
    opened = OpenedPlane(page, messages, bool(found.unchanged), dict(found.coding))
    pyramid = output.pyramid(number, layout)
    if not layout.sink.is_store:
        output.workspace.check()
        pyramid.create(layout)
    if not plan.is_tile_by_tile:
        pixels, _ = inline.complete(restore_pixels(plan, inline, no_progress))
        plan = plan.finished(as_source(pixels, plan.samples))
    if plan.source.streamed and plan.tile_count > 1:
        return dataclasses.replace(opened, plan=plan)
    were_kept: list[bool] = []
    inline.complete(fill_pyramid(output, pyramid, plan, were_kept.append))
    return dataclasses.replace(opened, kept=sum(were_kept))


def publish_tiles(output: StagedOutput, layouts: Sequence[Layout]) -> None:
    """Turn the full workspace into a Zarr result, or write a TIFF from its packs. `layouts` has one for each plane."""
    workspace, place, layout = output.workspace, output.place, output.layout
    if workspace.found_marker() is None and place.stamp_at(workspace.name) == place.stamp:
        return  # A worker has published it, and died before it could say so.
    workspace.check()
    pyramids = [output.pyramid(number, each) for number, each in enumerate(layouts)]
    if layout.sink.is_store:
        pyramids[0].require_all()
        workspace.publish_group(layout.finish_store(workspace.folder, len(pyramids[0].shapes), place.stamp), place)
        return
    planes = [(own, each.shapes, each.packed_tiles) for own, each in zip(layouts, pyramids, strict=True)]
    with place.open() as file:
        layout.write_tiles(file, planes, str(place.stamp))
    workspace.discard()


class StagedRun(ResumableRun[Result]):
    """Restores an image or a stack into a pyramid. `write_whole` writes a format that takes no tiles."""

    def __init__(self, plan: Plan, progress: Progress, write_whole: Callable[[Plan, np.ndarray], Result]) -> None:
        assert plan.layout
        self.plan, self.progress, self.write_whole = plan, progress, write_whole
        self.layouts = [plan.layout] * plan.layout.arrangement.planes
        self.tiles = len(self.layouts) * count_tiles(plan.layout.info.shape, plan.settings.tile)
        self.done = self.kept = self.unchanged_planes = 0
        self.coding = dict(plan.info.coding)
        self.plane_messages: Counter[str] = Counter()
        self.notes: list[str] = []

    def open(self) -> None:
        plan, layout = self.plan, self.layouts[0]
        assert isinstance(plan.to, FileDestination)
        workspace = self.lock_result(plan.to.place, is_store=layout.sink.is_store)
        self.output = self._take_over(StagedOutput(workspace, plan.to.place, layout, plan.settings))
        if layout.sink.is_store or not isinstance(plan.source, StackSource):
            self.output.pyramid(0, layout).create(layout)
        to = dataclasses.replace(plan.to, place=self.output.place)
        self.plan = dataclasses.replace(plan, settings=self.output.settings, to=to)

    def _take_over(self, new: StagedOutput) -> StagedOutput:
        """Go on from an interrupted run, unless that would mix two methods in one image."""
        earlier, place = new.workspace.found_stamp(), new.place
        if earlier and earlier != place.stamp and place.has_made(earlier):
            if can_finish_tiles(earlier, self.plan.source, new.settings) and new.pyramid(0, new.layout).has_array(0):
                settings = new.settings.without_networks()
                if new.settings.options.weights:
                    self.notes.append("finished by the classic method, as it was begun; --update redoes it")
                place = dataclasses.replace(place, stamp=dataclasses.replace(place.stamp, method=settings.method_tag))
                workspace = dataclasses.replace(new.workspace, marker=new.workspace.found_marker())
                return StagedOutput(workspace, place, new.layout, settings, resumes=True)
            self.notes.append("begun afresh, as its unfinished tiles were made by another method")
        return dataclasses.replace(new, resumes=new.workspace.take_over(place))

    def build(self) -> Rounds[None]:
        self.progress("tiles", 0, self.tiles)
        if isinstance(self.plan.source, StackSource):
            planes = itertools.starmap(self._build_plane, enumerate(self.plan.source.stack.planes))
            yield itertools.chain.from_iterable(map(as_tasks, planes))
        else:
            yield from self._fill(0, self.plan)

    def _build_plane(self, number: int, open_source: Callable[[], Source]) -> Rounds[None]:
        opened = yield from call(open_plane, self.output, number, open_source)
        self.layouts[number] = opened.page or self.output.layout
        self.plane_messages.update(opened.messages)
        self.unchanged_planes += opened.is_unchanged
        if number == 0:
            self.coding = opened.coding
        if opened.plan:
            yield from self._fill(number, opened.plan)
        else:
            self._count(count_tiles(self.layouts[number].info.shape, self.plan.settings.tile), opened.kept)

    def _fill(self, number: int, plan: Plan) -> Rounds[None]:
        pyramid = self.output.pyramid(number, self.layouts[number])
        return fill_pyramid(self.output, pyramid, plan, partial(self._count, 1))

    def _count(self, tiles: int, kept: int) -> None:
        self.done += tiles
        self.kept += kept
        self.progress("tiles", min(self.done, self.tiles), self.tiles)

    def publish(self) -> Rounds[Result]:
        info, layout, place = self.plan.info, self.output.layout, self.output.place
        if layout.takes_tiles:
            yield from call(publish_tiles, self.output, self.layouts)
            messages = (*info.messages, *self._messages(), *layout.messages)
            is_unchanged = self.unchanged_planes == len(self.layouts) or bool(info.unchanged)
            return Result(messages, is_unchanged, self.coding, place.stamp.method, place.name)
        self.progress(f"writing {layout.sink.title}", 0, None)
        result = self.write_whole(self.plan, self.output.pyramid(0, layout).read(0, Box.around(self.plan.box.shape)))
        self.discard()
        return dataclasses.replace(result, messages=(*result.messages, *self._messages()))

    def _messages(self) -> list[str]:
        planes, common = len(self.layouts), self.plane_messages.most_common()
        lines = [text if count == planes else f"{count} of {planes} planes: {text}" for text, count in common]
        if len(lines) > _MOST_MESSAGES:
            lines[_MOST_MESSAGES:] = [f"and {len(lines) - _MOST_MESSAGES} more notes"]
        if self.kept:
            lines.append(f"kept {self.kept} tiles from an interrupted run")
        return [*lines, *self.notes]

    def is_worth_keeping(self) -> bool:
        return self.tiles > _FEW_TILES

    def discard(self) -> None:
        self.output.workspace.discard()
