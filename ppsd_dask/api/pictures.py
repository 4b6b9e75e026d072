"""Restore one picture, in memory."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from .. import storage
from ..clusters.start import runner_for
from ..codecs.base import Codec
from ..denoisers import Denoiser
from ..engine.execution import carry_out
from ..engine.memory import decoded_sample
from ..engine.opening import examined, open_array, open_picture
from ..engine.plan import make_plan
from ..engine.settings import TILE, Settings
from ..errors import SettingsError, reading
from ..formats.adapting import shift_messages
from ..formats.decoded import array_info, usual_peak
from ..picture.limits import MAX_PIXELS, Limits
from ..picture.source import Source, result_info
from ..solver.admm import Callback
from ..solver.paper.parameters import PaperSettings
from .restoration import Restoration

Picture = str | os.PathLike[str] | bytes | BinaryIO | Image.Image | np.ndarray
CodecSpec = str | Codec | Callable[[np.ndarray], np.ndarray]


def _file_behind(picture: Any) -> str | None:
    """So that saving never replaces it."""
    if isinstance(picture, str | os.PathLike):
        return storage.absolute(storage.normalise(picture))
    name = getattr(picture, "filename" if isinstance(picture, Image.Image) else "name", None)
    is_opened = isinstance(picture, Image.Image) or hasattr(picture, "read")
    return storage.absolute(os.fsdecode(name)) if is_opened and name and not isinstance(name, int) else None


def read_stream(stream: Any) -> bytes:
    """From where it stands; or from its start, if it was just written or read to its end."""
    name = str(getattr(stream, "name", "the stream"))
    with reading(name):
        if isinstance(stream.read(0), str):
            raise SettingsError(f"{name}: is open as text; open it in binary mode")
        if not (data := stream.read()) and getattr(stream, "seekable", bool)():
            stream.seek(0)
            data = stream.read()
    return storage.NamedBytes.of(data, name)


def open_given(picture: Any, settings: Settings, data_range: float | None = None) -> tuple[Source, str]:
    """With what messages call it."""
    if isinstance(picture, Image.Image):
        from ..formats.pillow_image import source_from_pillow

        with reading(name := "the Pillow image"):
            source = source_from_pillow(
                picture, settings.codec, data_range=data_range, limits=Limits(settings.max_pixels)
            )
        return examined(source, name, settings), name
    if isinstance(picture, str | os.PathLike):
        location: storage.Location = (name := storage.normalise(picture))
        if storage.is_pipe(name):
            with reading(name):
                location = storage.NamedBytes.of(storage.read_bytes(name), name)
    elif isinstance(picture, bytes | bytearray | memoryview):
        location = bytes(picture)
    elif hasattr(picture, "read"):
        location = read_stream(picture)
    else:
        pixels = np.asarray(picture)
        array_info(pixels.shape, pixels.dtype, 1)
        usual = usual_peak(pixels.dtype, float(np.abs(pixels).max()))
        peak, keeps_scale = usual if data_range is None else data_range, data_range is not None
        return open_array(pixels, pixels.shape, pixels.dtype, peak, settings, keeps_scale=keeps_scale), "the array"
    return open_picture(location, settings), storage.name_of(location)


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
    texture: float = 0.0,
    depth: int | str | None = None,
    region: tuple[int, int, int, int] | None = None,
    below: float | None = None,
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
    picture : a path or URL, a file's bytes, an open binary stream, a Pillow image, or an (H, W) or (H, W, C) array
    codec : how decoded pixels were compressed: a SPEC such as ``"jpeg:quality=20"``, or a function that
        compresses and decompresses one 2-D float32 plane on the scale 0..255. Without it, their past is searched for.
    method : ``"auto"``; ``"classic"`` for no neural network; or ``"paper"`` for Algorithm 1 of Dar, Bruckstein,
        Elad and Giryes
    weights : a file with a network that you trained, or a folder of them
    assume_quality : the picture once was a JPEG of about this quality, whatever happened since; or ``"none"`` to
        trust the file's own coding alone
    salvage : restore what there is of a cut-off JPEG
    effort : ``"low"``, ``"medium"`` or ``"high"``
    denoiser : ``"native"``, ``"bm3d"`` for that package, or a function of such a plane and sigma
    strength : below 1 blends towards the decoded picture; above 1 smooths more
    texture : how much plausible fine texture to put back, from 0 to 2. 0 invents nothing, and 1 is the trained amount
    depth : 8 or 16, for a result of other bits than the input; ``"native"`` keeps the values of odd depths
    region : x, y, width and height of the one window to restore. It gets the pixels that the whole would have
    below : leave the picture alone unless its estimated PSNR is lower, in dB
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
        texture=texture,
        depth=depth,
        region=region,
        below=below,
        tile=tile,
        max_pixels=max_pixels,
        paper=paper,
        scratch=scratch,
        callback=callback,
    )
    runner, (source, name) = runner_for(workers, client), open_given(picture, settings, data_range)
    with reading(name):
        plan = make_plan(source, settings)
        plan.check_room()
    result = carry_out(plan, runner)
    assert result.pixels is not None
    pixels, info = result.pixels, result_info(plan.info, plan.samples)
    factor = plan.samples.unshifted.peak / plan.info.samples.unshifted.peak
    metadata = info.metadata.rescaled(factor, info.channels if info.has_bands else info.colour_channels)
    used = plan.info.range if plan.samples == plan.info.samples else None  # so that saving clips nothing unasked
    info = dataclasses.replace(info, metadata=metadata, range=used, notes=(*info.notes, *shift_messages(plan.samples)))
    is_flat = info.channels == 1 and len(getattr(picture, "shape", ())) != 3
    return Restoration(
        np.ascontiguousarray(pixels[..., 0] if is_flat else pixels[..., : info.channels]),
        result.history,
        info,
        pixels[..., -1] > 0 if info.has_mask else None,
        _file_behind(picture),
        settings.method_tag,
        decoded_sample(plan),
    )
