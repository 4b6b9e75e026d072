"""Restore one opened picture, into memory or into a file, by either method."""

import dataclasses
import os
from functools import partial

import numpy as np

from .. import storage
from ..clusters.runner import Progress, Runner, no_progress
from ..errors import OutputError, UnreadableError, printable, writing
from ..picture.geometry import Box, count_tiles
from ..picture.limits import Limits
from ..picture.pixels import PixelSource
from ..picture.source import Info, Samples, Source
from ..solver.planes import History
from ..storage.stamp import stamp
from ..writers import check_fits, require_format, write_picture
from .settings import Settings
from .tiles import output_samples, restore_tiles

STAGED_PIXELS = 50_000_000  # above this a run is long enough to be worth resuming by tile
_PAPER_BYTES_PER_SAMPLE = 80


def check_room(info: Info, settings: Settings) -> None:
    """For a result that is held whole. Raises the verdict without the file's name."""
    per_sample = (
        _PAPER_BYTES_PER_SAMPLE if settings.method == "paper" else output_samples(info, settings.depth).dtype.itemsize
    )
    Limits(settings.max_pixels).check_whole(info.shape, info.channels * per_sample)


def restore_in_memory(
    source: Source, settings: Settings, samples: Samples, runner: Runner, progress: Progress, folder: str | None = None
) -> tuple[np.ndarray, History]:
    if settings.method == "paper" and not source.info.unchanged:
        from .paper.run import restore_by_paper

        return restore_by_paper(source, settings, samples, runner, progress, folder)
    return restore_tiles(source, settings, samples, runner, progress)


def file_samples(info: Info, depth: int | None, location: str) -> Samples:
    """PNG and TIFF results have 8 or 16 bits; Zarr holds whatever came in."""
    samples = output_samples(info, depth)
    if require_format(location) == "zarr" or samples.dtype in (np.uint8, np.uint16):
        return samples
    return Samples.of_bits(8 if samples.dtype.kind != "f" and samples.peak <= 255 else 16)


def check_replaceable(location: str, overwrite: bool) -> None:
    if not storage.exists(location):
        return
    if require_format(location) == "zarr":
        from .ome_zarr import StagedStore

        if StagedStore(location, None, is_result=True).is_unfinished_result():
            return
    if storage.is_folder(location) and not (require_format(location) == "zarr" and storage.is_zarr(location)):
        raise OutputError(f"{printable(location)}: is a folder, which a result never replaces")
    if not overwrite:
        raise storage.refuse_to_replace(location)


def save_pixels(
    location: str,
    pixels: np.ndarray,
    info: Info,
    settings: Settings,
    fingerprint: str | None,
    threads: int,
    tiled: bool = False,
) -> None:
    """Write upright pixels whose `info.samples` suit the format."""
    if require_format(location) != "zarr":
        write_picture(location, pixels, info, fingerprint, threads=threads, tiled=tiled)
        return
    from .ome_zarr import StagedStore

    turned = dataclasses.replace(info, shape=info.upright_shape, orientation=1)
    store = StagedStore(location, fingerprint, is_result=True)
    store.fill(PixelSource(turned, pixels, None), settings, info.samples, Runner(), no_progress, overwrite=True)
    store.publish(info)


def is_staged(source: Source, settings: Settings, location: str) -> bool:
    """Whether the tiles go to a Zarr store as they finish, and not to the driver's memory."""
    if settings.method == "paper" and not source.info.unchanged:
        return False
    is_long = source.info.pixels > STAGED_PIXELS or (
        source.streamed and count_tiles(source.info.shape, settings.tile) > 4
    )
    return require_format(location) == "zarr" or is_long


def restore_to_file(
    source: Source,
    location: str,
    settings: Settings,
    fingerprint: str,
    runner: Runner,
    progress: Progress,
    overwrite: bool,
) -> int:
    """Tells how many tiles were kept from an interrupted run."""
    samples, kind = file_samples(source.info, settings.depth, location), require_format(location)
    info, staged = dataclasses.replace(source.info, samples=samples), is_staged(source, settings, location)
    check_fits(location, info)
    if kind == "png" or not staged:
        try:
            check_room(source.info, settings)
        except UnreadableError as error:
            advice = "; TIFF and Zarr have no such limit" if staged else ""
            raise OutputError(f"{printable(location)}: {error}{advice}") from error
    if not staged:
        storage.check_writable(location)
        folder = "." if storage.is_url(location) else os.path.dirname(location) or "."  # noqa: PTH120
        pixels = restore_in_memory(source, settings, samples, runner, progress, folder)[0]
        save_pixels(location, pixels, info, settings, fingerprint, runner.local_threads, source.streamed)
        return 0
    from .chunks import open_array
    from .ome_zarr import StagedStore, read_box

    store = StagedStore(location, fingerprint, is_result=kind == "zarr")
    kept = store.fill(source, settings, samples, runner, progress, overwrite)
    if kind == "zarr":
        store.publish(info)
        return kept
    progress(f"writing {kind.upper()}", 0, None)
    read = partial(read_box, open_array(f"{store.folder}/0"))
    if kind == "png":
        write_picture(location, read(Box.around(info.upright_shape)), info, fingerprint, threads=runner.local_threads)
    else:
        from ..writers.tiff import write_tiled_tiff

        with storage.atomic_file(location) as file:
            write_tiled_tiff(file, read, samples.dtype, info, stamp(fingerprint), runner.local_threads)
    with writing(store.folder):
        storage.remove(store.folder)
    return kept
