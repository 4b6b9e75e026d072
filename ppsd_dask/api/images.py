"""Restore one image in memory, and save or encode it."""

import dataclasses
import io
import logging
import os
from dataclasses import dataclass, field
from typing import Any, BinaryIO, Unpack

import numpy as np
from PIL import Image

from .. import storage
from ..clusters import RunnerOptions, usable_cores
from ..engine.destination import Destination, FileDestination, Place, Result
from ..engine.execution import carry_out, deliver
from ..engine.memory import decoded_sample
from ..engine.opening import examined, open_array, open_picture
from ..engine.plan import make_plan
from ..engine.settings import Settings
from ..errors import SettingsError, printable, reading, writing
from ..formats import DEFAULT, SINKS, Format, require_sink, sink_for
from ..formats.adapting import shift_messages
from ..formats.decoded import array_info, usual_peak
from ..geometry import as_stored
from ..picture.limits import Limits
from ..picture.pixels import PixelSource
from ..picture.source import Info, Source, result_info
from ..solver.admm import Iteration
from ..storage.atomic import check_writable
from ..storage.ownership import InputFiles, Origin, claim, nothing_is_ours
from ..storage.stamp import Stamp
from .keywords import Depth, ImageKeywords, announce, checked, placed

log = logging.getLogger(__name__)
ImageInput = str | os.PathLike[str] | bytes | BinaryIO | Image.Image | np.ndarray


def _file_sink(format: str) -> Format:
    """Return the type of file with this name or extension."""
    name = format.lower().lstrip(".")
    sink = SINKS.get({"jpeg2000": "jp2", "jpegxl": "jxl"}.get(name, name)) or sink_for(f".{name}")
    if sink is None or sink.is_store:
        choices = ", ".join(each.name for each in SINKS.values() if not each.is_store)
        raise SettingsError(f"format must be one of {choices}, not {format!r}")
    return sink


@dataclass(frozen=True, eq=False)
class Restoration:
    """A restored image, as `restore` returns it.

    Attributes
    ----------
    image : ndarray
        The upright pixels, (H, W) or (H, W, C), in the input's range and dtype unless `depth` was given.
    history : tuple of Iteration
        The `number`, `sigma` and `residual` of each iteration on the first plane.
    info : Info
        The input's format, coding and metadata. ``info.messages`` says what was found or left out.
    mask : ndarray or None
        For a map with a mask, (H, W) booleans that are true where it holds data.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> ppsd.restore(np.zeros((16, 24), np.uint8)).image.shape
    (16, 24)
    """

    image: np.ndarray = field(repr=False)
    history: tuple[Iteration, ...]
    info: Info = field(repr=False)
    mask: np.ndarray | None = field(default=None, repr=False)
    _input: str | None = field(default=None, repr=False)
    _method: str = field(default="", repr=False)
    _decoded: np.ndarray | None = field(default=None, repr=False)  # a sample, by which to choose a quality

    def _deliver(self, to: Destination, depth: Depth | None, quality: int | None) -> Result:
        found, pixels = dataclasses.replace(self.info, notes=(), left_out=()), np.atleast_3d(self.image)
        source = PixelSource(found, as_stored(pixels, found.orientation), None)
        plan = make_plan(source, Settings(depth=depth, quality=quality), to)
        plan = dataclasses.replace(plan, info=dataclasses.replace(plan.info, unchanged=None))  # that was told before
        assert plan.layout
        if plan.source is not source:  # the sink takes a palette's indices
            return carry_out(plan)
        pixels, decoded = plan.samples.convert(pixels, found.samples), None
        if self.mask is not None:
            pixels = np.dstack([pixels, self.mask * pixels.dtype.type(np.iinfo(pixels.dtype).max)])
        if plan.layout.chooses_quality and self._decoded is not None:
            decoded = plan.samples.convert(self._decoded, found.samples)
        return deliver(plan, pixels, decoded, usable_cores())

    def _encode(self, format: str, depth: Depth | None, quality: int | None) -> Result:
        return self._deliver(Destination("the result", _file_sink(format), Stamp(method=self._method)), depth, quality)

    def encode(self, format: str = "png", *, quality: int | None = None, depth: Depth | None = None) -> bytes:
        """Return the bytes of an image file, as `save` writes it.

        Metadata that the type cannot hold is named in a logged warning.

        Parameters
        ----------
        format : str, default "png"
            The file's type or extension: png, tiff, jpeg, webp, avif, jxl, heic or jp2.
        quality : int, optional
            The quality of a lossy type, from 1 to 100. By default it is the lowest that keeps most of the gain.
        depth : {8, 16, "native"}, optional
            The file's bits per sample. By default they are those of `image`, as far as the type holds them.

        Returns
        -------
        bytes
            The whole file.

        Raises
        ------
        OutputError
            If the type cannot hold the image.
        SettingsError
            If `format`, `quality` or `depth` has a wrong value.

        Examples
        --------
        >>> import ppsd_dask as ppsd
        >>> ppsd.restore(np.zeros((16, 16), np.uint8)).encode("webp", quality=90)[8:12]
        b'WEBP'
        """
        result = self._encode(format, depth, quality)
        for message in result.messages:
            log.warning(message)
        assert result.data is not None
        return result.data

    def save(
        self,
        path: str | os.PathLike[str] | BinaryIO,
        *,
        format: str | None = None,
        depth: Depth | None = None,
        quality: int | None = None,
        overwrite: bool = False,
    ) -> tuple[str, ...]:
        """Write the image to a file, with the input's metadata.

        Parameters
        ----------
        path : str, path or binary stream
            A name or URL, whose extension chooses the type; or an open stream.
        format : str, optional
            The type for a stream. By default it is that of the stream's name, or else PNG.
        depth : {8, 16, "native"}, optional
            The file's bits per sample. By default they are those of `image`, as far as the type holds them.
        quality : int, optional
            The quality of a lossy type, from 1 to 100. By default it is the lowest that keeps most of the gain.
        overwrite : bool, default False
            Replace an existing file. The input is never replaced.

        Returns
        -------
        tuple of str
            A message for anything that the type could not hold.

        Raises
        ------
        OutputError
            If the file exists or cannot be written, or if its type cannot hold the image.
        SettingsError
            If the name has no known extension, or an option has a wrong value.

        Examples
        --------
        >>> import ppsd_dask as ppsd
        >>> ppsd.restore("photo.jpg").save("better.jpg", quality=90)  # doctest: +SKIP
        """
        if not isinstance(path, str | os.PathLike):
            name = str(getattr(path, "name", "the stream"))
            if isinstance(path, io.TextIOBase):
                raise SettingsError(f"{name}: is open as text; open it in binary mode")
            result = self._encode(format or (sink_for(name) or DEFAULT).name, depth, quality)
            assert result.data is not None
            with writing(name):
                path.write(result.data)
            return result.messages
        location = storage.absolute(storage.normalise(path).rstrip("/"))
        sink, stamp = require_sink(location), Stamp(method=self._method)
        if format and format != sink.name and _file_sink(format).family != sink.family:
            raise SettingsError(f"{printable(location)}: its name does not match the format {format}")
        inputs = InputFiles(*filter(None, [self._input]))
        with writing(location):
            role = inputs.role_of(location)
            right = claim(location, nothing_is_ours, overwrite=overwrite, role=role, is_store=sink.is_store)
        check_writable(location)
        origin = Origin(self._input, None, None) if self._input else None
        place = Place(name=location, stamp=stamp, claim=right, origin=origin, may_redo=overwrite, overwrite=overwrite)
        return self._deliver(FileDestination(location, sink, stamp, place=place), depth, quality).messages


def _file_behind(picture: Any) -> str | None:
    """Return the file that an input came from, if any, so that saving never replaces it."""
    if isinstance(picture, str | os.PathLike):
        return storage.absolute(storage.normalise(picture))
    name = getattr(picture, "filename" if isinstance(picture, Image.Image) else "name", None)
    is_opened = isinstance(picture, Image.Image) or hasattr(picture, "read")
    return storage.absolute(os.fsdecode(name)) if is_opened and name and not isinstance(name, int) else None


def read_stream(stream: Any) -> bytes:
    """Read a stream from where it stands; or from its start, if it was just written or read to its end."""
    name = str(getattr(stream, "name", "the stream"))
    with reading(name):
        if isinstance(stream.read(0), str):
            raise SettingsError(f"{name}: is open as text; open it in binary mode")
        if not (data := stream.read()) and getattr(stream, "seekable", bool)():
            stream.seek(0)
            data = stream.read()
    return storage.NamedBytes.of(data, name)


def open_given(picture: Any, settings: Settings, data_range: float | None = None) -> tuple[Source, str]:
    """Open and examine whatever `restore` takes. Return it with what messages call it."""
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
    picture: ImageInput,
    *,
    data_range: float | None = None,
    workers: int | None = None,
    client: Any = None,
    **options: Unpack[ImageKeywords],
) -> Restoration:
    """Remove compression artifacts from one image, in memory.

    Parameters
    ----------
    picture : str, path, bytes, binary stream, PIL.Image.Image or ndarray
        A file, by its name, URL or content; or decoded pixels of shape (H, W) or (H, W, C).
    data_range : float, optional
        The value of white in an array. By default it is the maximum of uint8 and uint16, and otherwise whichever of
        1, 255 and 65535 suits the values.
    workers : int, optional
        How many threads to use. The default is one for each core.
    client : distributed.Client, optional
        A Dask cluster to use instead of threads.
    **options
        The keywords under Other Parameters, which match the flags of ``ppsd restore``.

    Returns
    -------
    Restoration
        The pixels as `image`, with methods to save or encode them.

    Other Parameters
    ----------------
    strength : float, default 1
        Below 1 blends the result with the input, and above 1 removes more.
    texture : float, default 0
        How much plausible fine texture to put back, from 0 to 2. 0 invents nothing, and 1 is the trained amount.
    effort : {"low", "medium", "high"}, default "medium"
        How much time to spend for quality.
    assume_quality : int or "none", optional
        Restore as if the image once was a JPEG of this quality. With "none", no earlier compression is looked for.
    method : {"auto", "classic", "paper"}, default "auto"
        "classic" uses no neural network. "paper" is Algorithm 1 of Dar, Bruckstein, Elad and Giryes, and is slow.
    codec : str or callable, optional
        How decoded pixels were compressed: a spec such as ``"jpeg:quality=20"``, or a function that compresses and
        decompresses one 2-D float32 plane on the scale 0..255. By default it is found from the pixels.
    depth : {8, 16, "native"}, optional
        The result's bits per sample. "native" keeps the values of a 10-bit or 12-bit image unscaled.
    region : tuple of int or str, optional
        The x, y, width and height of the one window to restore. It gets the pixels that the whole would have.
    below : float, optional
        Leave the image unchanged unless its estimated PSNR, in dB, is lower than this.
    salvage : bool, default False
        Restore what there is of a cut-off JPEG.
    model : str or path, optional
        An ONNX or PyTorch file with a network that restores the decoded image, in place of our method.
    denoiser : str, path or callable, default "native"
        The loop's denoiser: "bm3d" for that package; a function of a plane and sigma, or its name as
        ``"module:function"``; or the file of a network that takes sigma.
    device : {"auto", "cpu", "cuda"}, default "auto"
        Where a network from `model` or `denoiser` runs.
    weights : str or path, optional
        Weights that you trained for one of our networks, or a folder of them.
    tile : int, default 1024
        The side of the tiles that the image is split into, in pixels.
    max_pixels : int, default 500_000_000
        Refuse a larger image that must be held in memory.
    paper : PaperSettings, optional
        Other values for the parameters of the paper's method.
    scratch : str or path, optional
        A folder that every worker sees, for the paper's Jacobian. With it, the same call resumes an interrupted one.
    callback : callable, optional
        Gets the loop's state after each iteration on the first plane. Except in the paper's method, that happens
        for each tile, on its worker.

    Raises
    ------
    InputError
        If the image cannot be read, or is too large to hold.
    SettingsError
        If an option is unknown or has a wrong value.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> ppsd.restore("photo.jpg", texture=1).save("photo.png")  # doctest: +SKIP
    >>> ramp = np.tile(np.arange(0, 256, 4, dtype=np.uint8), (64, 1))
    >>> ppsd.restore(ramp // 32 * 32 + 16, codec="scalar:bits=3").image.shape
    (64, 64)
    """
    where = RunnerOptions(workers=workers, client=client)
    settings = placed(checked(options, ImageKeywords).settings, where)
    source, name = open_given(picture, settings, data_range)
    with reading(name):
        plan = make_plan(source, settings)
        plan.check_room()
    with where.open() as runner:
        announce(settings, runner)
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
