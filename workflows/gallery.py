"""Draw docs/pasts.png: NASA's public-domain portrait with four compression histories, at 200%, before and after."""

import numpy as np
from PIL import Image
from skimage import data

import ppsd_dask as ppsd
from ppsd_dask.evaluation.chain import as_shown

from .chains import CHAINS, after_chain, screenshot
from .demo import panel

_SIDE = 120


def _pasts():
    """Each one's caption, file, and the corner of its crop."""
    portrait = data.astronaut()
    yield "scaled", after_chain("jpeg:quality=20+scale:factor=1.4", portrait)[1], (235, 100)
    yield "shared twice", after_chain("jpeg:quality=10+crop:pixels=4+jpeg:quality=50", portrait)[1], (160, 60)
    ten_saves, _ = CHAINS["ten saves at 70 to 85, each cropped by 1, then 90"]
    yield "ten saves", after_chain(ten_saves, portrait)[1], (120, 320)
    _, page, box = screenshot(portrait, "jpeg:quality=15", 0)
    yield "screenshot", page, (box.right - 65, box.top + 190)


def main() -> None:
    columns = []
    for caption, file, (left, top) in _pasts():
        box, pair = (left, top, left + _SIDE, top + _SIDE), (as_shown(file), ppsd.restore(file).image)
        panels = [
            panel(Image.fromarray(each), box, text) for each, text in zip(pair, (caption, "restored"), strict=True)
        ]
        columns.append(np.pad(np.vstack(panels), ((0, 0), (2, 2), (0, 0)), constant_values=255))
    Image.fromarray(np.hstack(columns)).save("docs/pasts.png", optimize=True)


if __name__ == "__main__":
    main()
