"""What workers do for a staged result, beside writing single chunks: take on a plane, and publish the whole."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ...clusters.progress import no_progress
from ...clusters.runner import Runner
from ...formats.layout import Layout
from ...picture.source import Source
from ...picture.stack import Arrangement
from ..destination import Place
from ..memory import as_source, restore_pixels
from ..plan import Plan, make_plan
from ..settings import Settings
from . import packs
from .pyramid import Pyramid, level_shapes
from .workspace import Workspace


@dataclass(frozen=True)
class Blueprint:
    """What a worker needs to know of a staged result: its plan without the source."""

    space: Workspace
    place: Place
    layout: Layout
    settings: Settings
    resumes: bool

    @property
    def has_packs(self) -> bool:
        return self.layout.takes_tiles and not self.layout.sink.is_store

    def pyramid(self, plane: int, layout: Layout) -> Pyramid:
        shapes, folder = level_shapes(layout.info.shape, is_flat=not layout.has_levels), self.space.folder
        arrangement = layout.arrangement
        if not layout.sink.is_store:  # each plane then has arrays of its own
            folder += f"/plane-{plane}" if plane else ""
            arrangement, plane = Arrangement(layout.info.result_channels), 0
        side, origin = self.settings.tile, self.place.origin
        return Pyramid(self.space, origin, folder, layout.bare(), shapes, side, arrangement, plane, self.resumes)


@dataclass(frozen=True)
class OpenedPlane:
    page: Layout | None  # if it differs from plane to plane
    messages: tuple[str, ...]
    is_unchanged: bool
    coding: dict[str, object]
    plan: Plan | None  # None if the plane is finished
    kept: int = 0  # tiles from an earlier run


def open_plane(blueprint: Blueprint, number: int, open_: Callable[[], Source]) -> OpenedPlane:
    """One that is small or must be decoded whole is finished here and now."""
    plan = make_plan(open_(), blueprint.settings)
    page = blueprint.layout.page(plan.info, plan.samples) if blueprint.layout.has_pages else None
    layout, found = page or blueprint.layout, plan.source.info
    plan = dataclasses.replace(plan, samples=layout.info.samples)
    messages = (*found.messages, *(page.messages if page and number else ()))
    opened = OpenedPlane(page, messages, bool(found.unchanged), dict(found.coding), None)
    pyramid = blueprint.pyramid(number, layout)
    if not layout.sink.is_store:
        blueprint.space.check()
        pyramid.create(layout)
    if not plan.is_tile_by_tile:
        plan = plan.finished(as_source(restore_pixels(plan, Runner(), no_progress)[0], plan.samples))
    if plan.source.streamed and plan.tile_count > 1:
        return dataclasses.replace(opened, plan=plan)
    kept = sum(pyramid.write_tile(tile) for tile in plan.tiles())
    for level, box in pyramid.boxes(pyramid.side, 1):
        pyramid.write_reduced(level, box)
    for level, box in pyramid.boxes(packs.SIDE) if blueprint.has_packs else ():
        packs.write_pack(pyramid, level, box)
    return dataclasses.replace(opened, kept=kept)


def publish(blueprint: Blueprint, layouts: Sequence[Layout]) -> None:
    space, place, layout = blueprint.space, blueprint.place, blueprint.layout
    if space.found_marker() is None and place.stamp_at(space.name) == place.stamp:
        return  # by a worker that died before it could say so
    space.check()
    pyramids = [blueprint.pyramid(number, each) for number, each in enumerate(layouts)]
    if layout.sink.is_store:
        pyramids[0].require_all()
        space.publish_group(layout.group_metadata(len(pyramids[0].shapes), place.stamp), place)
        return
    planes = [
        (own, each.shapes, partial(packs.packed_tiles, each)) for own, each in zip(layouts, pyramids, strict=True)
    ]
    with place.open() as file:
        layout.write_tiles(file, planes, str(place.stamp))
    space.discard()
