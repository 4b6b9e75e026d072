"""The public functions."""

import dataclasses
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import storage
from .clusters.runner import Runner, ThreadRunner, no_progress, usable_cores
from .codecs import parse_codec
from .codecs.base import Codec
from .denoisers import Denoiser, resolve
from .engine import pictures
from .engine.settings import TILE, Settings
from .engine.tiles import output_samples
from .errors import SettingsError, reading
from .picture.limits import MAX_PIXELS, Limits
from .picture.source import Info, Source
from .readers import open_source
from .readers.decoded import array_info, decoded_source, usual_peak
from .solver.admm import Callback
from .solver.options import Options
from .solver.paper.parameters import PaperSettings
from .solver.planes import History

Picture = str | os.PathLike[str] | bytes | np.ndarray
CodecSpec = str | Codec | Callable[[np.ndarray], np.ndarray]

_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


@dataclass(frozen=True, eq=False)
class Restoration:
    """A restored picture.

    Attributes
    ----------
    image : (H, W) or (H, W, C) array, upright, in the input's range and dtype unless `depth` was given
    history : the number, sigma and residual of each iteration on the first plane
    info : the input's format, coding and metadata; ``info.messages`` says what was found or left out
    """

    image: np.ndarray = field(repr=False)
    history: History
    info: Info = field(repr=False)
    _input: str | None = field(default=None, repr=False)

    def save(self, path: str | os.PathLike[str], *, depth: int | None = None, overwrite: bool = False) -> None:
        """Write PNG, TIFF or OME-Zarr, as the name says, with the input's metadata."""
        location, settings = storage.normalise(path), Settings(depth=depth)
        if self._input and storage.would_replace(location, self._input):
            raise storage.refuse_to_replace_input(location)
        samples = pictures.file_samples(self.info, depth, location)
        pictures.check_replaceable(location, overwrite)
        pixels, info = (samples.convert(self.image, self.info.samples), dataclasses.replace(self.info, samples=samples))
        pictures.save_pixels(location, pixels, info, settings, None, usable_cores())


def _location(picture: Any) -> str | bytes | None:
    if isinstance(picture, str | os.PathLike):
        return storage.normalise(picture)
    return bytes(picture) if isinstance(picture, bytes | bytearray | memoryview) else None


def _open(picture: Picture, settings: Settings, data_range: float | None = None) -> Source:
    if (location := _location(picture)) is not None:
        return open_source(location, Limits(settings.max_pixels), settings.codec)
    if settings.codec is None:
        raise SettingsError('an array needs codec=, such as "jpeg:quality=20", to say how it was compressed')
    pixels = np.asarray(picture)
    array_info(pixels.shape, pixels.dtype, 1)
    peak = usual_peak(pixels.dtype, float(np.abs(pixels).max()))
    return decoded_source(
        array_info(pixels.shape, pixels.dtype, peak if data_range is None else data_range), pixels, settings.codec
    )


def _runner(workers: int | None, client: Any) -> Runner:
    if client is None:
        return ThreadRunner(workers)
    if workers is not None:
        raise SettingsError("give workers or client, not both")
    from .clusters.cluster_runner import ClusterRunner

    return ClusterRunner(client)


def restore(
    picture: Picture,
    *,
    codec: CodecSpec | None = None,
    method: str = "auto",
    effort: str = "medium",
    denoiser: str | Denoiser = "native",
    strength: float = 1.0,
    depth: int | None = None,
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
        compresses and decompresses one 2-D float32 plane on the scale 0..255. Arrays need it.
    method : ``"auto"``, or ``"paper"`` for Algorithm 1 of Dar, Bruckstein, Elad and Giryes
    effort : ``"low"``, ``"medium"`` or ``"high"``
    denoiser : ``"native"``, ``"bm3d"`` for that package, or a function of such a plane and sigma
    strength : below 1 blends towards the decoded picture; above 1 smooths more
    depth : 8 or 16, for a result of other bits than the input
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
    settings = Settings(
        method,
        Options(effort, denoiser, strength, callback),
        None if codec is None else parse_codec(codec),
        depth,
        tile,
        paper or PaperSettings(),
        max_pixels,
        None if scratch is None else os.fspath(scratch),
    )
    runner, location = _runner(workers, client), _location(picture)
    source = _open(picture, settings, data_range)
    with reading("the array" if location is None else storage.name_of(location)):
        pictures.check_room(source.info, settings)
    samples = output_samples(source.info, depth)
    image, history = pictures.restore_in_memory(source, settings, samples, runner, no_progress)
    is_flat = source.info.channels == 1 and (location is not None or np.ndim(picture) == 2)  # type: ignore[arg-type]
    info = dataclasses.replace(source.info, samples=samples)
    origin = storage.resolved(location) if isinstance(location, str) else None
    return Restoration(np.ascontiguousarray(image[..., 0] if is_flat else image), history, info, origin)


def restore_array(
    array: Any,
    *,
    codec: CodecSpec,
    effort: str = "medium",
    denoiser: str | Denoiser = "native",
    strength: float = 1.0,
    depth: int | None = None,
    tile: int = TILE,
    data_range: float | None = None,
    channel_axis: int | str | None = "auto",
) -> Any:
    """Lazily restore a Dask array of one picture or a stack; the result is chunked by tile.

    The last two axes besides `channel_axis` are y and x, and any before them count pictures. By default a last
    axis of up to 4 holds the channels. The other parameters are those of `restore`.

    Examples
    --------
    >>> import dask.array as da
    >>> restore_array(da.zeros((5, 2048, 2048), dtype="uint8"), codec="jpeg:quality=20").numblocks
    (5, 2, 2)
    """
    from .engine.lazy import restore_lazily

    settings = Settings("auto", Options(effort, denoiser, strength), parse_codec(codec), depth, tile)
    return restore_lazily(array, settings, channel_axis, data_range)


def inspect(
    picture: Picture,
    *,
    codec: CodecSpec | None = None,
    method: str = "auto",
    effort: str = "medium",
    paper: PaperSettings | None = None,
) -> dict[str, Any]:
    """What ``ppsd inspect --json`` prints: what a picture is, and what `restore` would do and cost."""
    from .engine.inspection import describe

    settings = Settings(
        method, Options(effort), None if codec is None else parse_codec(codec), paper=paper or PaperSettings()
    )
    return describe(_open(picture, settings), settings)


def denoise(noisy: np.ndarray, sigma: float) -> np.ndarray:
    """Remove white Gaussian noise with the native two-stage BM3D, on one core.

    `noisy` is (H, W) or (H, W, C), and `sigma` is in its units. Three channels are filtered in an opponent
    colour space. The result has the input's dtype.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (64, 64))
    >>> bool(denoise(noisy, 0.1).std() < 0.02)
    True
    """
    noisy = np.asarray(noisy)
    array_info(noisy.shape, noisy.dtype, 1)
    if not (0 <= sigma < math.inf and np.isfinite(noisy).all()):
        raise SettingsError("sigma must be 0 or more, and the pixels finite")
    span = float(noisy.max()) - float(noisy.min())
    if sigma <= 1e-7 * span or span == 0:
        return noisy.copy()
    # Centred and in units of sigma, any image suits float32.
    centre = noisy.mean(dtype=np.float64)
    channels = np.atleast_3d((noisy - centre) / sigma)
    is_colour = channels.shape[2] == 3
    planes = np.moveaxis(channels @ _OPPONENT.T if is_colour else channels, 2, 0)
    clean = np.dstack([resolve("native")(plane.astype(np.float32), 1.0) for plane in planes])
    result = (clean @ _OPPONENT if is_colour else clean).reshape(noisy.shape) * np.float64(sigma) + centre
    if noisy.dtype.kind != "f":
        result = np.clip(np.rint(result), np.iinfo(noisy.dtype).min, np.iinfo(noisy.dtype).max)
    return result.astype(noisy.dtype)
