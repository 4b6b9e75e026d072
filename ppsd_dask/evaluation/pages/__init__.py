"""The HTML reports, and the parts that they share. A report is one HTML file that loads nothing."""

import base64
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from PIL import Image

from ...codecs.base import to_bytes
from ...formats import SINKS
from ...formats.adapting import adapt_pixels
from ...geometry import Box
from ...picture.source import Info
from ...storage.atomic import atomic_file
from ...storage.stamp import BLANK

_MOST_LABELS = 12


def data_url(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _png_url(image: np.ndarray) -> str:
    stream = io.BytesIO()
    Image.fromarray(to_bytes(image)).save(stream, "PNG")
    return data_url("png", stream.getvalue())


def as_shown(pixels: np.ndarray, info: Info) -> np.ndarray:
    """Return (H, W, C) pixels of 8 bits as RGB on white."""
    pixels = adapt_pixels(SINKS["jpeg"], pixels[..., : info.colour_channels + (not info.has_bands)], info)[0]
    pixels = adapt_pixels(SINKS["png"], pixels, info)[0]
    return pixels.repeat(3 // pixels.shape[2], axis=2)


class HeatMap(NamedTuple):
    """The change over an image of that shape, with a frame around one part."""

    colours: np.ndarray
    top: float  # the change that the brightest colour stands for
    shape: tuple[int, int]
    marked: Box

    @classmethod
    def of(cls, changes: np.ndarray, shape: tuple[int, int], marked: Box) -> "HeatMap":
        from matplotlib import colormaps

        top = max(float(np.percentile(changes, 99.5)), 0.1)
        return cls(colormaps["inferno"](changes / top, bytes=True)[..., :3], top, shape, marked)


class Comparison(NamedTuple):
    title: str
    remark: str
    decoded: np.ndarray
    restored: np.ndarray
    heat_map: HeatMap | None = None


def write_page(location: str, kind: str, like: Sequence[str] = (), **content: Any) -> None:
    """Fill in that kind's template, which escapes all text. The page is no more open than the images `like`."""
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    templates.filters["png"] = _png_url
    text = templates.get_template(f"{kind}.html").render(content, kind=kind, seal=BLANK)
    with atomic_file(location, like=like, stamp=BLANK) as file:
        file.write(text.encode(errors="backslashreplace"))


class Plot(NamedTuple):
    title: str
    url: str


def plot(title: str, draw: Callable[[Any], None]) -> Plot:
    """Draw a plot for a page. `draw` gets the axes, and each line that it gives a `gid` has that for its label."""
    from matplotlib.figure import Figure

    figure = Figure((5.6, 3.6), layout="constrained")
    axes: Any = figure.subplots()
    draw(axes)
    axes.set_title(title)
    axes.grid(alpha=0.3)
    if 0 < len(lines := [line for line in axes.lines if line.get_gid()]) <= _MOST_LABELS:
        for text in axes.legend(lines, [line.get_gid() for line in lines], fontsize=8).get_texts():
            text.set_parse_math(False)  # names are the user's
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Plot(title, data_url("svg+xml", stream.getvalue()))
