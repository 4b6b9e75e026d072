"""The parts that the reports share. A report is one HTML file that loads nothing."""

import base64
import html
import io
import math
from collections.abc import Sequence
from pathlib import Path
from string import Template

import numpy as np
from PIL import Image

from ...codecs.base import to_bytes
from ...picture.geometry import Box
from ...picture.source import Info
from ...storage.atomic import atomic_file
from ...writers import SINKS
from ...writers.adapting import adapt_pixels

_MAP_SIDE = 256  # on the page


def data_url(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _picture(image: np.ndarray) -> str:
    stream = io.BytesIO()
    Image.fromarray(to_bytes(image)).save(stream, "PNG")
    return data_url("png", stream.getvalue())


def as_shown(pixels: np.ndarray, info: Info) -> np.ndarray:
    """(H, W, C) pixels of 8 bits, as RGB on white."""
    pixels = adapt_pixels(SINKS["jpeg"], pixels[..., : info.colour_channels + (not info.has_bands)], info)[0]
    pixels = adapt_pixels(SINKS["png"], pixels, info)[0]
    return pixels.repeat(3 // pixels.shape[2], axis=2)


def heat_map(changes: np.ndarray, shape: tuple[int, int], marked: Box) -> str:
    """Of the change over a picture of that shape, with a frame around one part."""
    from matplotlib import colormaps

    top = max(float(np.percentile(changes, 99.5)), 0.1)
    colours = colormaps["inferno"](changes / top, bytes=True)[..., :3]
    (height, width), scale = shape, _MAP_SIDE / max(shape)
    frame = zip(("top", "left", "height", "width"), (*marked[:2], *marked.shape), strict=True)
    place = "; ".join(f"{name}: {value * scale:.0f}px" for name, value in frame)
    size = f'width="{math.ceil(width * scale)}" height="{math.ceil(height * scale)}"'
    return f"""<figure class="map"><div>
<img alt="map of the change" src="{_picture(colours)}" {size}>
<i style="{place}"></i></div>
<figcaption>Change over all {width}x{height} pixels, from none (black) to {top:.1f} levels RMS (yellow).</figcaption>
</figure>
"""


def table(rows: Sequence[Sequence[str]], kind: str = "scores") -> str:
    """The first row is the header."""
    header, *others = ([html.escape(cell) for cell in row] for row in rows)
    body = "".join(f"<tr><td>{'<td>'.join(row)}\n" for row in others)
    return f'<div class="{kind}"><table>\n<tr><th>{"<th>".join(header)}\n{body}</table></div>\n'


def comparison(
    title: str, remark: str, decoded: np.ndarray, restored: np.ndarray, zoom: int = 1, beside: str = ""
) -> str:
    return f"""<section class="trial">
<h2>{html.escape(title)} <small>{html.escape(remark)}</small></h2>
<p><label>Divider <input class="divider" type="range" min="0" max="100" value="50"></label>
<label>Zoom <input class="zoom" type="range" min="1" max="8" value="{zoom}"> <output>{zoom}x</output></label></p>
<div class="frame"><div class="view"><div class="pair">
<img class="after" alt="restored" src="{_picture(restored)}" style="width: {zoom * restored.shape[1]}px">
<img class="before" alt="decoded" src="{_picture(decoded)}" style="width: {zoom * decoded.shape[1]}px">
</div></div><i class="line"></i><b>decoded</b><b>restored</b></div>
{beside}</section>
"""


def write_page(location: str, title: str, body: str, head: str = "") -> None:
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    with atomic_file(location) as file:
        file.write(template.substitute(title=title, head=head, body=body).encode())
