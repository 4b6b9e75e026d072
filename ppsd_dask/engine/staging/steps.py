"""What workers do for a staged result, beside writing single chunks: take on a plane, and publish the whole."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ...clusters.progress import no_progress
from ...clusters.runner import Runner
from ...picture.depth import output_samples, result_info
from ...picture.geometry import count_tiles
from ...picture.metadata import Metadata
from ...picture.source import Info, Source
from ...picture.stack import Arrangement
from ...storage.atomic import atomic_file
from ...storage.stamp import Stamp, read_stamp
from ...writers import is_ome_name
from ...writers.fitting import fit_info, samples_for
from ...writers.ome_zarr import group_metadata
from ...writers.tiff.ome import ome_xml
from ...writers.tiff.tiled import TiledPlane, can_be_lossy, write_tiled
from ..memory import as_source, restore_in_memory, tiles_of
from ..settings import Settings
from . import packs
from .pyramid import Pyramid, level_shapes
from .workspace import Workspace


@dataclass(frozen=True)
class Blueprint:
    space: Workspace
    kind: str
    info: Info  # of the upright result
    arrangement: Arrangement
    settings: Settings
    stamp: Stamp
    resumes: bool

    @property
    def has_pages(self) -> bool:
        """Each of which has its own size, depth and metadata."""
        return self.kind == "tiff" and self.arrangement.are_pages and not is_ome_name(self.space.name)

    def quality_for(self, info: Info) -> int | None:
        quality = self.settings.quality
        return quality if quality and quality < 100 and can_be_lossy(info) else None

    def pyramid(self, plane: int, info: Info) -> Pyramid:
        is_flat = self.kind not in ("zarr", "tiff") or (self.has_pages and not info.is_tiled)
        # Every task carries this, and only needs to know whether the picture is a map.
        light = dataclasses.replace(info, metadata=Metadata(geo_tags=info.metadata.geo_tags[:1]), notes=(), coding={})
        shapes, side, folder = level_shapes(info.shape, is_flat=is_flat), self.settings.tile, self.space.folder
        if self.kind == "zarr":
            return Pyramid(self.space, folder, light, shapes, side, self.arrangement, plane, self.resumes)
        folder += f"/plane-{plane}" if plane else ""
        return Pyramid(self.space, folder, light, shapes, side, Arrangement(info.result_channels), 0, self.resumes)


@dataclass(frozen=True)
class OpenedPlane:
    page: Info | None  # as the result has it, if it differs from plane to plane
    messages: tuple[str, ...]
    is_unchanged: bool
    coding: dict[str, object]
    source: Source | None  # None if the plane is finished
    kept: int = 0  # tiles from an earlier run


def open_plane(plan: Blueprint, number: int, open_: Callable[[], Source]) -> OpenedPlane:
    """One that is small or must be decoded whole is finished here and now."""
    source, settings, info, lost = open_(), plan.settings, plan.info, list[str]()
    if plan.has_pages:
        samples = samples_for("tiff", output_samples(source.info, settings.depth))
        info, lost = fit_info("tiff", result_info(source.info, samples))
    found = source.info
    messages = (*found.messages, *(lost if number else ()))
    opened = OpenedPlane(info if plan.has_pages else None, messages, bool(found.unchanged), dict(found.coding), None)
    pyramid = plan.pyramid(number, info)
    if plan.kind != "zarr":
        plan.space.check()
        pyramid.create()
    if settings.method == "paper" and not found.unchanged:
        pixels = restore_in_memory(source, settings, info.samples, Runner(), no_progress)[0]
        source = as_source(pixels, info.samples)
    if source.streamed and count_tiles(info.shape, settings.tile) > 1:
        return dataclasses.replace(opened, source=source)
    kept = sum(pyramid.write_tile(tile) for tile in tiles_of(source, settings, info.samples))
    for level, box in pyramid.boxes(pyramid.side, 1):
        pyramid.write_reduced(level, box)
    for level, box in pyramid.boxes(packs.SIDE) if plan.kind == "tiff" else ():
        packs.write_pack(pyramid, level, box, plan.quality_for(info))
    return dataclasses.replace(opened, kept=kept)


def _write_tiff(plan: Blueprint, infos: Sequence[Info]) -> None:
    planes = []
    for number, info in enumerate(infos):
        pyramid = plan.pyramid(number, info)
        planes.append(TiledPlane(info, pyramid.shapes, plan.quality_for(info), partial(packs.packed_tiles, pyramid)))
    name, stamp = plan.space.name, str(plan.stamp)
    ome = ome_xml(plan.info, plan.arrangement, stamp) if is_ome_name(name) or plan.arrangement.has_named_axes else None
    with atomic_file(name) as file:
        write_tiled(file, planes, stamp, ome)
    plan.space.discard()


def publish(plan: Blueprint, infos: Sequence[Info]) -> None:
    space = plan.space
    if space.found_marker() is None and read_stamp(space.name) == plan.stamp:
        return  # by a worker that died before it could say so
    space.check()
    if plan.kind == "tiff":
        _write_tiff(plan, infos)
        return
    pyramid = plan.pyramid(0, plan.info)
    pyramid.require_all()
    space.publish_group(group_metadata(plan.info, plan.arrangement, len(pyramid.shapes), plan.stamp))
