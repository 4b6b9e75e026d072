"""Pixels to files. Each format is a `Sink`, which lays a picture out and then writes it."""

import re

from ..errors import SettingsError, printable
from . import sinks
from .sinks import Sink

SINKS = {
    each.name: each
    for each in (
        *(sinks.PNG, sinks.TIFF, sinks.OME_TIFF, sinks.ZARR),
        *(sinks.JPEG, sinks.WEBP, sinks.AVIF, sinks.JPEG_XL, sinks.HEIC, sinks.JP2),
    )
}
DEFAULT, FOR_SLIDES = sinks.PNG, sinks.TIFF
CHOICES = ("png", "tiff", "zarr", "jpeg", "webp", "avif", "jxl", "same")


def sink_for(location: str) -> Sink | None:
    """By the ending of its name."""
    name = location.rstrip("/").lower()
    return next((each for each in (sinks.OME_TIFF, *SINKS.values()) if name.endswith(each.suffixes)), None)


def require_sink(location: str) -> Sink:
    if sink := sink_for(location):
        return sink
    endings = ", ".join(each.suffixes[0] for each in SINKS.values() if each.name == each.family)
    raise SettingsError(f"{printable(location)}: a result's name must end in {endings}")


def sink_like(head: bytes) -> Sink | None:
    """The sink that writes the type of file that starts with these bytes. 64 of them are enough."""
    known = (each for each in (*SINKS.values(), sinks.CODESTREAM) if each.signature)
    return next((each for each in known if re.match(each.signature, head, re.DOTALL)), None)
