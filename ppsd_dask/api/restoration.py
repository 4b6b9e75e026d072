"""A restored picture in memory."""

import dataclasses
import io
import logging
import os
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from .. import storage
from ..clusters import usable_cores
from ..engine.destination import Destination, FileDestination, Place, Result
from ..engine.execution import carry_out, deliver
from ..engine.plan import make_plan
from ..engine.settings import Settings
from ..errors import SettingsError, printable, writing
from ..formats import DEFAULT, SINKS, Format, require_sink, sink_for
from ..picture.geometry import as_stored
from ..picture.pixels import PixelSource
from ..picture.source import Info
from ..solver.admm import Iteration
from ..storage.atomic import check_writable
from ..storage.origin import Origin
from ..storage.ownership import InputFiles, claim, nothing_is_ours
from ..storage.stamp import Stamp

log = logging.getLogger(__name__)


def _file_sink(format: str) -> Format:
    """By its name or by an extension."""
    name = format.lower().lstrip(".")
    sink = SINKS.get({"jpeg2000": "jp2", "jpegxl": "jxl"}.get(name, name)) or sink_for(f".{name}")
    if sink is None or sink.is_store:
        choices = ", ".join(each.name for each in SINKS.values() if not each.is_store)
        raise SettingsError(f"format must be one of {choices}, not {format!r}")
    return sink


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
    history: tuple[Iteration, ...]
    info: Info = field(repr=False)
    mask: np.ndarray | None = field(default=None, repr=False)
    _input: str | None = field(default=None, repr=False)
    _method: str = field(default="", repr=False)
    _decoded: np.ndarray | None = field(default=None, repr=False)  # a sample, by which to choose a quality

    def _deliver(self, to: Destination, depth: int | str | None, quality: int | None) -> Result:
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

    def _encode(self, format: str, depth: int | str | None, quality: int | None) -> Result:
        return self._deliver(Destination("the result", _file_sink(format), Stamp(method=self._method)), depth, quality)

    def encode(self, format: str = "png", *, quality: int | None = None, depth: int | str | None = None) -> bytes:
        """The bytes of such a file, as `save` writes it. What that type cannot hold is logged as a warning.

        Examples
        --------
        >>> from ppsd_dask import restore
        >>> restore(np.zeros((16, 16), np.uint8)).encode("webp", quality=90)[8:12]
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
        depth: int | str | None = None,
        quality: int | None = None,
        overwrite: bool = False,
    ) -> tuple[str, ...]:
        """Write the type that the name says, with the input's metadata. Returns what that type could not hold.

        `path` may be an open binary stream. Its type is `format`, or that of its name, or else PNG.
        `quality` is for lossy types. By default it is the lowest that keeps most of the gain.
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
