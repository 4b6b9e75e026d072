"""Restore one opened picture into a file, by the way that suits its size and the format."""

import contextlib
import dataclasses
import os

import numpy as np

from .. import storage
from ..clusters.progress import Progress, no_progress
from ..clusters.runner import Runner
from ..errors import OutputError, PpsdError, SchedulerLostError, UnreadableError, printable
from ..picture.depth import output_samples, result_info
from ..picture.geometry import Box, count_tiles
from ..picture.source import Info, Samples, Source
from ..picture.stack import Arrangement, StackSource
from ..storage.atomic import check_writable
from ..writers import FORMATS, is_ome_name
from ..writers.fitting import check_fits, fit_info, samples_for
from ..writers.lossy.jpegxl import can_hold_profile
from . import whole_files
from .destination import Destination, Written
from .memory import as_source, check_room, restore_in_memory
from .opening import first_plane
from .settings import Settings

STAGED_PIXELS = 50_000_000  # above this a run is long enough to be worth resuming by tile
_LARGEST_FLAT_MAP = 512  # a side; a cloud-optimised GeoTIFF has tiles beyond it
_FEW_TILES = 16  # not worth keeping after a failure


def shift_message(samples: Samples) -> list[str]:
    width = 8 * samples.dtype.itemsize
    text = f"its {samples.bits}-bit values are multiplied by {2**samples.shift} to fill {width} bits"
    return [f"{text}; --depth native keeps them"] if samples.shift else []


def _copy_input(to: Destination, found: Info, why: str) -> Written:
    assert to.input and to.copy
    if found.format not in ("TIFF", "SVS"):
        whole_files.write_world_file(to, to.copy, found)
    whole_files.copy_input(to.input, to.copy)
    return Written(to.copy, (f"copied as it is: {why}",), True, dict(found.coding))


class Output:
    """One result: what it will hold, what is to be said about the rest, and the ways to write it."""

    def __init__(
        self, to: Destination, found: Info, samples: Samples, arrangement: Arrangement, settings: Settings
    ) -> None:
        self.to, self.found, self.settings, self.arrangement = to, found, settings, arrangement
        kind, form, own = to.kind, FORMATS[to.kind], samples_for(to.kind, samples)
        check_fits(to.location, kind, found)
        self.is_ome = kind == "tiff" and (is_ome_name(to.location) or arrangement.has_named_axes)
        if self.is_ome and found.has_mask:
            raise OutputError(f"{printable(to.location)}: OME-TIFF cannot hold its mask; write plain TIFF or Zarr")
        also = ["axes", "channels"] if self.is_ome else [] if kind in ("tiff", "zarr") else ["world"]
        also += ["icc"] * (kind == "jxl" and can_hold_profile(result_info(found, own), settings.quality))
        self.info, self.messages = fit_info(kind, result_info(found, own), also_holds=also)
        if own.bits < samples.bits:
            self.messages.append(f"{form.title} holds up to {form.bits} bits, so its {samples.bits} become {own.bits}")
        elif not form.is_lossy:
            self.messages += shift_message(own)
        if kind == "tiff" and (settings.quality or 100) < 100:
            from ..writers.tiff.tiled import can_be_lossy

            self.messages += ["its tiles are lossless, as JPEG cannot hold them"] * (not can_be_lossy(self.info))

    @property
    def is_pyramid(self) -> bool:
        """Or several pages, which are written in the same way."""
        info = self.info
        is_large = info.pixels > STAGED_PIXELS or (info.metadata.geo_tags and max(info.shape) > _LARGEST_FLAT_MAP)
        is_tiled = info.is_tiled or info.format == "Zarr" or info.has_mask or (self.settings.quality or 100) < 100
        needs_tiles = is_large or is_tiled or self.is_ome or self.arrangement.axes
        return self.to.kind == "zarr" or (self.to.kind == "tiff" and bool(needs_tiles))

    def written(self, staged: Written | None = None) -> Written:
        written = staged or Written(
            self.to.location, (), bool(self.found.unchanged), dict(self.found.coding), self.to.stamp.method
        )
        return dataclasses.replace(written, messages=(*self.found.messages, *written.messages, *self.messages))

    def stage(self, source: Source, runner: Runner, progress: Progress) -> Written:
        from .staging.run import StagedRun

        with contextlib.closing(StagedRun(source, self.info, self.to, self.settings, progress)) as run:
            try:
                runner.run(run.tasks())
            except PpsdError as error:
                if run.tiles <= _FEW_TILES and not isinstance(error, SchedulerLostError):
                    with contextlib.suppress(OutputError):
                        run.lock.check()
                        run.plan.space.discard()
                raise
            if self.is_pyramid:
                return self.written(run.written())
            progress(f"writing {FORMATS[self.to.kind].title}", 0, None)
            self.to = dataclasses.replace(self.to, stamp=run.plan.stamp)
            pixels = run.plan.pyramid(0, self.info).read(0, Box.around(self.info.shape))
            decoded = whole_files.decoded_sample(source, self.info.samples) if self.chooses_quality else None
            written = self.save(pixels, decoded, runner.local_threads, run.written())
            run.plan.space.discard()
            return written

    @property
    def chooses_quality(self) -> bool:
        return FORMATS[self.to.kind].is_lossy and self.settings.quality is None

    def save(
        self, pixels: np.ndarray, decoded: np.ndarray | None, threads: int, staged: Written | None = None
    ) -> Written:
        """Finished (H, W, C) pixels. `decoded` is a sample of the input, if the quality is to be chosen."""
        kind, quality = self.to.kind, self.settings.quality
        if self.is_pyramid:
            written = self.stage(as_source(pixels, self.info.samples), Runner(), no_progress)
            return dataclasses.replace(self.written(), messages=written.messages)
        if decoded is not None:
            with whole_files.encoding(self.to):
                quality, title = whole_files.quality_for(kind, pixels, decoded, self.info), FORMATS[kind].title
            if self.to.copy and quality in (None, 100) and not self.found.notes:
                return _copy_input(self.to, self.found, f"lossy {title} would lose what restoring gains")
            if quality is None:
                self.messages.append(f"even at quality 100, {title} may lose more than was gained; PNG does not")
        if kind != "tiff":
            whole_files.write_world_file(self.to, self.to.location, self.found)
        whole_files.write_whole(self.to, pixels, self.info, quality, threads)
        return self.written(staged)


def plan_output(source: Source, to: Destination, settings: Settings) -> tuple[Source, Output]:
    """The source comes back as its first plane if the format holds no more."""
    if isinstance(source, StackSource):
        has_pages = to.kind == "tiff" and not is_ome_name(to.location)
        if not (has_pages or (to.kind in ("zarr", "tiff") and source.stack.is_uniform)):
            source = first_plane(
                source, f"{'TIFF or Zarr' if source.stack.is_uniform else 'a plain TIFF'} holds them all"
            )
    samples = output_samples(source.info, settings.depth)
    return source, Output(to, source.info, samples, Arrangement.of(source), settings)


def restore_to_file(source: Source, to: Destination, settings: Settings, runner: Runner, progress: Progress) -> Written:
    if to.copy and source.info.unchanged:
        return _copy_input(to, source.info, source.info.unchanged)
    source, output = plan_output(source, to, settings)
    info = source.info
    is_by_paper = settings.method == "paper" and not (info.unchanged or isinstance(source, StackSource))
    is_long = info.pixels > STAGED_PIXELS or (source.streamed and count_tiles(info.shape, settings.tile) > 4)
    is_staged = not is_by_paper and (output.is_pyramid or is_long)
    if not (is_staged and output.is_pyramid):
        try:
            check_room(info, settings)
        except UnreadableError as error:
            advice = "; TIFF and Zarr have no such limit" if is_staged else ""
            raise OutputError(f"{printable(to.location)}: {error}{advice}") from error
    check_writable(to.location)
    if is_staged:
        return output.stage(source, runner, progress)
    folder = "." if storage.is_url(to.location) else os.path.dirname(to.location) or "."  # noqa: PTH120
    pixels = restore_in_memory(source, settings, output.info.samples, runner, progress, folder)[0]
    decoded = whole_files.decoded_sample(source, output.info.samples) if output.chooses_quality else None
    return output.save(pixels, decoded, runner.local_threads)
