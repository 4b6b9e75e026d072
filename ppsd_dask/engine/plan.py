"""What will happen to one image. Making a plan changes nothing, so a survey makes the same one as a run."""

import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

from ..errors import OutputError, UnreadableError, printable
from ..formats.adapting import looks_like_labels, source_for
from ..formats.layout import LARGEST_FLAT, Layout, lay_out
from ..geometry import Box, Grid, stored_box, tiles
from ..picture.limits import Limits
from ..picture.source import Info, Samples, Source, output_samples
from ..picture.stack import Arrangement
from .destination import Destination, FileDestination
from .settings import Settings
from .tiles import Tile

_FEW_TILES = 4  # not worth resuming one by one
_PAPER_BYTES_PER_SAMPLE = 80


@dataclass(frozen=True)
class Plan:
    """Every decision about one image's pixels and the layout of its result."""

    source: Source  # knows the image's coding, its compression history and the range of its values
    settings: Settings  # the method
    box: Box  # of the upright image: all of it, or the region
    info: Info  # of what lies in that box
    samples: Samples  # of the result
    to: Destination | None = None  # without one, the result is pixels
    layout: Layout | None = None  # how the destination's sink will hold them
    why_copied: str | None = None  # if the input's own bytes are the result

    @property
    def is_by_paper(self) -> bool:
        return self.settings.method == "paper" and not self.source.info.unchanged

    @property
    def is_tile_by_tile(self) -> bool:
        """Whether each tile of the image is one of the result, which needs no other."""
        return not self.is_by_paper and self.box == Box.around(self.source.info.upright_shape)

    @property
    def is_staged(self) -> bool:
        """Whether its tiles go to a store as they are made, so that a rerun goes on from them."""
        if not (self.layout and isinstance(self.to, FileDestination)):
            return False
        is_long = self.info.pixels > LARGEST_FLAT or (self.source.streamed and self.tile_count > _FEW_TILES)
        is_piecewise = self.is_tile_by_tile or self.source.stack is not None
        return is_piecewise and (self.layout.takes_tiles or is_long)

    @property
    def is_held_whole(self) -> bool:
        return not (self.is_staged and self.layout and self.layout.takes_tiles)

    @property
    def _span(self) -> Box:
        """The box grown to whole tiles. A region is cut from the whole image's tiles, to have the same pixels."""
        whole = Box.around(self.source.info.upright_shape)
        return self.box.grown(0, Grid((self.settings.tile,) * 2)).clipped(whole)

    @property
    def tile_count(self) -> int:
        """The number of tiles in one plane."""
        height, width = (-(-side // self.settings.tile) for side in self._span.shape)
        return height * width

    def tile_boxes(self) -> Iterator[Box]:
        return (box.moved(self._span) for box in tiles(self._span.shape, self.settings.tile))

    def tiles(self) -> Iterator[Tile]:
        return (Tile.of(self.source, box, self.samples, self.settings.options) for box in self.tile_boxes())

    def within(self, box: Box) -> "Plan":
        """Return the plan for a part of the upright image."""
        shape = stored_box(box, self.source.info.shape, self.info.orientation).shape
        return dataclasses.replace(self, box=box, info=dataclasses.replace(self.info, shape=shape))

    def finished(self, source: Source) -> "Plan":
        """Return the plan for the same result, from a source that already has its pixels."""
        return dataclasses.replace(self, source=source, box=Box.around(source.info.shape))

    def check_room(self) -> None:
        """Raise an UnreadableError if the result cannot be held in memory."""
        limits, channels = Limits(self.settings.max_pixels), self.info.channels
        if self.is_by_paper:
            limits.check_whole(self.source.info.shape, channels * _PAPER_BYTES_PER_SAMPLE)
        else:
            limits.check_whole(self.info.shape, channels * self.samples.dtype.itemsize)


def _cut_to_region(info: Info, region: tuple[int, int, int, int] | None) -> tuple[Box, Info]:
    whole = Box.around(info.upright_shape)
    if region is None:
        return whole, info
    left, top, width, height = region
    wanted, size = Box(top, left, top + height, left + width), f"{whole.right}x{whole.bottom}"
    if (box := wanted.clipped(whole)).is_empty:
        raise UnreadableError(f"the region at x={left}, y={top} lies outside its {size} pixels")
    notes = info.notes
    if box != wanted:
        notes = (*notes, f"the region reaches beyond its {size} pixels, and is cut to {box.shape[1]}x{box.shape[0]}")
    shape, metadata = stored_box(box, info.shape, info.orientation).shape, info.metadata.cropped(top, left)
    return box, dataclasses.replace(info, shape=shape, metadata=metadata, notes=notes)


def _why_copy(source: Source, to: Destination) -> str | None:
    """Return why the input's own bytes are the best result, if they are."""
    if to.keeps_type and any("further frame" in each for each in source.info.payloads):
        return "it is an animation, and ppsd restores only still images"
    if source.info.unchanged:
        return source.info.unchanged
    if source.info.payloads and to.keeps_type:
        return f"it also holds {', '.join(source.info.payloads)}, which ppsd cannot write back"
    if source.stack and (to.is_member or (to.keeps_type and not to.sink.holds(source.stack))):
        return f"its {source.stack} cannot be written back"
    return None


def _drop_planes_the_output_cannot_hold(source: Source, to: Destination | None) -> Source:
    stack, is_file = source.stack, isinstance(to, FileDestination)
    if stack is None or (to and is_file and to.sink.holds(stack)):
        return source
    advice = f"{'TIFF or Zarr' if stack.is_uniform else 'a plain TIFF'} holds" if is_file else "restore_files writes"
    plane = source.first_plane()
    plane.add_note(f"only the first of its {stack} is kept; {advice} them all")
    return plane


def make_plan(source: Source, settings: Settings, to: Destination | None = None) -> Plan:
    """Plan an image's result. Raise an OutputError if the destination cannot hold it."""
    why_copied = _why_copy(source, to) if to and to.may_copy else None
    source = source if why_copied else _drop_planes_the_output_cannot_hold(source, to)
    if to and not why_copied:
        source = source_for(to.sink, source)
    box, info = _cut_to_region(source.info, settings.region)
    samples = output_samples(info, settings.depth)
    if to is None and info.calibration and (formula := info.calibration.formula(samples)):
        info = info.with_note(formula)  # A file's layout tells its own.
    plan = Plan(source, settings, box, info, samples, to, why_copied=why_copied)
    if to is None or why_copied:
        return plan
    if to.sink.can_take_tiles:
        info = dataclasses.replace(info, holds_labels=looks_like_labels(source))
    arrangement, must_be_faithful = Arrangement.of(source), to.keeps_type and to.may_copy
    keeps_orientation = to.keeps_type and settings.region is None
    try:
        layout = lay_out(
            to.sink,
            to.name,
            info,
            plan.samples,
            arrangement,
            settings.quality,
            keeps_orientation=keeps_orientation,
            is_member=to.is_member,
        )
    except OutputError:
        if not must_be_faithful:
            raise
        layout = None
    if layout and layout.takes_tiles and layout.orientation != 1 and isinstance(to, FileDestination):
        if not source.stack:
            stored = copy.copy(source)
            stored.info = source.info.as_stored()
            return make_plan(stored, settings, to)
        if not to.may_copy:
            raise OutputError(f"{printable(to.name)}: a stack cannot keep its orientation tag; give --format tiff")
        return dataclasses.replace(plan, why_copied="ppsd writes no stack with an orientation tag")
    if layout is None or (must_be_faithful and not layout.is_faithful):
        return dataclasses.replace(plan, why_copied=f"ppsd writes no {to.sink.title} of its size, depth and channels")
    return dataclasses.replace(plan, samples=layout.info.samples, layout=layout)


def check_plan(plan: Plan) -> None:
    """Refuse what would not fit in memory or in the result's format, before the work and not after it."""
    if plan.why_copied or not plan.is_held_whole:
        return
    try:
        plan.check_room()
    except UnreadableError as error:
        if not plan.to:
            raise
        advice = "; TIFF and Zarr have no such limit" if plan.is_staged else ""
        raise OutputError(f"{printable(plan.to.name)}: {error}{advice}") from error
    if plan.layout:
        plan.layout.check_transparency(plan.source, plan.box)
