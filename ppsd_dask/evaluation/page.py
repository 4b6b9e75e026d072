"""The parts that the reports share. A report is one HTML file that loads nothing."""

import base64
import html
import io
from collections.abc import Sequence
from pathlib import Path
from string import Template

import numpy as np
from PIL import Image

from ..codecs.base import to_bytes
from ..storage.atomic import atomic_file


def data_url(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def _picture(image: np.ndarray) -> str:
    stream = io.BytesIO()
    Image.fromarray(to_bytes(image)).save(stream, "PNG")
    return data_url("png", stream.getvalue())


def table(rows: Sequence[Sequence[str]], kind: str = "scores") -> str:
    """The first row is the header."""
    header, *others = ([html.escape(cell) for cell in row] for row in rows)
    body = "".join(f"<tr><td>{'<td>'.join(row)}\n" for row in others)
    return f'<div class="{kind}"><table>\n<tr><th>{"<th>".join(header)}\n{body}</table></div>\n'


def comparison(title: str, remark: str, decoded: np.ndarray, restored: np.ndarray, zoom: int = 1) -> str:
    return f"""<section class="trial">
<h2>{html.escape(title)} <small>{html.escape(remark)}</small></h2>
<p><label>Divider <input class="divider" type="range" min="0" max="100" value="50"></label>
<label>Zoom <input class="zoom" type="range" min="1" max="8" value="{zoom}"> <output>{zoom}x</output></label></p>
<div class="frame"><div class="view"><div class="pair">
<img class="after" alt="restored" src="{_picture(restored)}" style="width: {zoom * restored.shape[1]}px">
<img class="before" alt="decoded" src="{_picture(decoded)}" style="width: {zoom * decoded.shape[1]}px">
</div></div><i class="line"></i><b>decoded</b><b>restored</b></div>
</section>
"""


def write_page(location: str, title: str, body: str, head: str = "") -> None:
    template = Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    with atomic_file(location) as file:
        file.write(template.substitute(title=title, head=head, body=body).encode())
