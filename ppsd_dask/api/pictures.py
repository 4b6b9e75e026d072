"""Restore or inspect one picture, in memory."""

import dataclasses
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import storage
from ..clusters.progress import no_progress
from ..clusters.runner import usable_cores
from ..clusters.start import runner_for
from ..codecs.base import Codec
from ..denoisers import Denoiser
from ..engine.destination import Destination, check_replaceable
from ..engine.memory import check_room, restore_in_memory
from ..engine.opening import first_plane, open_picture, with_history
from ..engine.pictures import Output, shift_message
from ..engine.settings import TILE, Settings
from ..engine.whole_files import decoded_sample
from ..errors import SettingsError, reading
from ..picture.depth import output_samples, result_info
from ..picture.limits import MAX_PIXELS
from ..picture.source import Info, Source
from ..picture.stack import Arrangement
from ..readers.decoded import array_info, decoded_source, usual_peak
from ..solver.admm import Callback
from ..solver.paper.parameters import PaperSettings
from ..solver.planes import History
from ..storage.atomic import check_writable
from ..storage.stamp import Stamp

Picture = str | os.PathLike[str] | bytes | np.ndarray
CodecSpec = str | Codec | Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Restoration:
    """A restored picture.

    Attributes
    ----------
    image : (H, W) or (H, W, C) array, upright, in the input's range and dtype unless `depth` was given
    history : the number, sigma and residual of each iteration on the first plane
    info : the input's format, coding and metadata; ``info.messages`` says what was found or left out
    mask : (H, W) of bool, true where a map holds data; None unless the file has a mask
    """

    image: np.ndarray = field(repr=False)
    history: History
    info: Info = field(repr=False)
    mask: np.ndarray | None = field(default=None, repr=False)
    _input: str | None = field(default=None, repr=False)
    _method: str = field(default="", repr=False)
    _decoded: np.ndarray | None = field(default=None, repr=False)  # a sample, by which to choose a quality

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        depth: int | str | None = None,
        quality: int | None = None,
        overwrite: bool = False,
    ) -> tuple[str, ...]:
        """Write the type that the name says, with the input's metadata. Returns what that type could not hold.

        `quality` is for lossy types. By default it is the lowest that keeps most of the gain.
        """
        location, settings = storage.normalise(path).rstrip("/"), Settings(depth=depth, quality=quality)
        if self._input and storage.would_replace(location, self._input):
            raise storage.refuse_to_replace_input(location)
        to = Destination(storage.absolute(location), Stamp(method=self._method), overwrite)
        found, own = dataclasses.replace(self.info, notes=(), left_out=(), unchanged=None), self.info.samples
        output = Output(to, found, output_samples(found, depth), Arrangement(found.result_channels), settings)
        check_replaceable(to.location, overwrite)
        check_writable(to.location)
        samples = output.info.samples
        pixels = samples.convert(np.atleast_3d(self.image), own)
        if self.mask is not None:
            pixels = np.dstack([pixels, self.mask * pixels.dtype.type(np.iinfo(pixels.dtype).max)])
        decoded = samples.convert(self._decoded, own) if output.chooses_quality and self._decoded is not None else None
        return output.save(pixels, decoded, usable_cores()).messages


def _location(picture: Any) -> str | bytes | None:
    if isinstance(picture, str | os.PathLike):
        return storage.normalise(picture)
    return bytes(picture) if isinstance(picture, bytes | bytearray | memoryview) else None


def _open(picture: Picture, settings: Settings, data_range: float | None = None) -> Source:
    if (location := _location(picture)) is not None:
        return open_picture(location, settings)
    if settings.codec is None and settings.assume_quality in (None, "none"):
        raise SettingsError(
            'an array needs codec=, such as "jpeg:quality=20", or assume_quality=, to say how it was compressed'
        )
    pixels = np.asarray(picture)
    array_info(pixels.shape, pixels.dtype, 1)
    peak = usual_peak(pixels.dtype, float(np.abs(pixels).max()))
    info = array_info(pixels.shape, pixels.dtype, peak if data_range is None else data_range)
    return with_history(decoded_source(info, pixels, settings.codec), settings)


def restore(
    picture: Picture,
    *,
    codec: CodecSpec | None = None,
    method: str = "auto",
    weights: str | os.PathLike[str] | None = None,
    assume_quality: int | str | None = None,
    salvage: bool = False,
    effort: str = "medium",
    denoiser: str | Denoiser = "native",
    strength: float = 1.0,
    depth: int | str | None = None,
    tile: int = TILE,
    max_pixels: int = MAX_PIXELS,
    data_range: float | None = None,
    paper: PaperSettings | None = None,
    scratch: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Restoration:
    """Remove compression artifacts from one picture.

    Parameters
    ----------
    picture : a path or URL, a file's bytes, or a decoded (H, W) or (H, W, C) array
    codec : how decoded pixels were compressed: a SPEC such as ``"jpeg:quality=20"``, or a function that
        compresses and decompresses one 2-D float32 plane on the scale 0..255. Arrays need it, or `assume_quality`.
    method : ``"auto"``; ``"classic"`` for no neural network; or ``"paper"`` for Algorithm 1 of Dar, Bruckstein,
        Elad and Giryes
    weights : a file with a network that you trained, or a folder of them
    assume_quality : the picture once was a JPEG of about this quality, whatever happened since; or ``"none"`` to
        trust the file's own coding alone
    salvage : restore what there is of a cut-off JPEG
    effort : ``"low"``, ``"medium"`` or ``"high"``
    denoiser : ``"native"``, ``"bm3d"`` for that package, or a function of such a plane and sigma
    strength : below 1 blends towards the decoded picture; above 1 smooths more
    depth : 8 or 16, for a result of other bits than the input; ``"native"`` keeps the values of odd depths
    tile : the side of a tile, in pixels
    max_pixels : refuse a larger file
    data_range : the value of white in an array. By default the maximum of uint8 and uint16, and otherwise
        whichever of 1, 255 and 65535 suits the values.
    paper : overrides for the paper's parameters
    scratch : a folder for the paper method's Jacobian and checkpoint, which every worker can see. With it, the
        same call resumes an interrupted one.
    callback : gets the loop's state after each iteration on the first plane. With ``"auto"`` that happens per
        tile, on the worker.
    workers : how many threads to use; by default all cores
    client : a ``distributed.Client`` to use instead

    Raises
    ------
    InputError, SettingsError

    Examples
    --------
    >>> ramp = np.tile(np.arange(0, 256, 4, dtype=np.uint8), (64, 1))
    >>> restore(ramp // 32 * 32 + 16, codec="scalar:bits=3").image.shape
    (64, 64)
    """
    settings = Settings.of(
        codec=codec,
        method=method,
        weights=weights,
        assume_quality=assume_quality,
        salvage=salvage,
        effort=effort,
        denoiser=denoiser,
        strength=strength,
        depth=depth,
        tile=tile,
        max_pixels=max_pixels,
        paper=paper,
        scratch=scratch,
        callback=callback,
    )
    runner, location = runner_for(workers, client), _location(picture)
    source = first_plane(_open(picture, settings, data_range), "restore_files writes them all")
    with reading("the array" if location is None else storage.name_of(location)):
        check_room(source.info, settings)
    samples = output_samples(source.info, depth)
    pixels, history = restore_in_memory(source, settings, samples, runner, no_progress)
    info = result_info(source.info, samples)
    info = dataclasses.replace(info, notes=(*info.notes, *shift_message(samples)))
    is_flat = info.channels == 1 and (location is not None or np.ndim(picture) == 2)  # type: ignore[arg-type]
    return Restoration(
        np.ascontiguousarray(pixels[..., 0] if is_flat else pixels[..., : info.channels]),
        history,
        info,
        pixels[..., -1] > 0 if info.has_mask else None,
        storage.resolved(location) if isinstance(location, str) else None,
        settings.method_tag,
        decoded_sample(source, samples),
    )


def inspect(
    picture: Picture,
    *,
    codec: CodecSpec | None = None,
    method: str = "auto",
    weights: str | os.PathLike[str] | None = None,
    assume_quality: int | str | None = None,
    salvage: bool = False,
    effort: str = "medium",
    paper: PaperSettings | None = None,
) -> dict[str, Any]:
    """What ``ppsd inspect --json`` prints: what a picture is, and what `restore` would do and cost."""
    from ..engine.inspection import describe

    settings = Settings.of(
        codec=codec,
        method=method,
        weights=weights,
        assume_quality=assume_quality,
        salvage=salvage,
        effort=effort,
        paper=paper,
    )
    return describe(_open(picture, settings), settings)
