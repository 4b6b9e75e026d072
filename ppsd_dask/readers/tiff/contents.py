"""Which of a TIFF's pages make up its picture, and along which axes."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import CUT_OFF, UnreadableError
from ...picture.source import Payload, further
from ..refusals import RAW

_RAW_SENSOR = (32803, 34892)  # photometric interpretations


@dataclass
class Contents:
    frames: list[Any]  # the last axis runs fastest
    axes: str = ""  # some of "tcz"; none for plain pages
    shape: tuple[int, ...] = ()
    series: int | None = None
    is_slide: bool = False
    left_out: tuple[str, ...] = ()
    mask: Any = None
    shifts: list[int] = field(default_factory=list)  # of each plane's data, where one page stands for them all


def _area(page: Any) -> int:
    return page.keyframe.imagelength * page.keyframe.imagewidth


def _size(page: Any) -> tuple[int, int]:
    return page.imagelength, page.imagewidth


def _by_series(tiff: Any) -> Contents | None:
    everything = tiff.series
    number = max(range(len(everything)), key=lambda each: _area(everything[each].keyframe))
    series = everything[number]
    lead = [(axis.lower(), size) for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YXS"]
    frames, count = list(series.pages), math.prod(size for _, size in lead)
    if series.keyframe.samplesperpixel > 1 and len(frames) < count:  # a page's samples, called channels
        lead = [each for each in lead if each[0] != "c"]
        count = math.prod(size for _, size in lead)
    if any(axis not in "tcz" for axis, _ in lead):
        return None
    shifts = []
    if len(frames) == 1 < count and series.dataoffset is not None:
        frames, shifts = frames * count, [each * series.keyframe.nbytes for each in range(count)]
    if len(frames) != count or any(each is None for each in frames):
        raise UnreadableError(f"{CUT_OFF}: its description lists planes that are not there")
    order = sorted(range(len(lead)), key=lambda each: "tcz".index(lead[each][0]))
    numbers = np.arange(count).reshape([size for _, size in lead]).transpose(order).ravel().tolist()
    return Contents(
        [frames[each] for each in numbers],
        "".join(lead[each][0] for each in order),
        tuple(lead[each][1] for each in order),
        number,
        is_slide=series.keyframe.is_tiled and tiff.is_ome,
        left_out=further(len(everything) - 1, "picture"),
        shifts=[shifts[each] for each in numbers] if shifts else [],
    )


def _is_level(page: Any, main: Any) -> bool:
    """A smaller copy of the main page, which a result's own pyramid replaces."""
    factor = main.imagewidth / page.imagewidth
    return factor > 1.3 and abs(main.imagelength / factor - page.imagelength) <= 2 + page.imagelength / 50


def all_pages(tiff: Any) -> list[Any]:
    pages = [each.aspage() for each in tiff.pages]
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(pages[-1].offset)  # tifffile takes a link that leads beyond the file for the end of the pages
    tags = int.from_bytes(file.read(layout.tagnosize), "little" if tiff.byteorder == "<" else "big")
    file.seek(tags * layout.tagsize, 1)
    link = int.from_bytes(file.read(layout.offsetsize), "little" if tiff.byteorder == "<" else "big")
    if file.size <= link < 64 * file.size:
        raise UnreadableError(f"{CUT_OFF}: pages after number {len(pages)} are missing")
    return pages


def find_contents(tiff: Any) -> Contents:
    first = tiff.pages.first
    if first.is_dng or any(each.photometric in _RAW_SENSOR for each in (first, *(first.pages or ()))):
        raise UnreadableError(RAW)
    names_axes = first.is_shaped and '"axes"' in first.description and len(tiff.series) == 1
    if (tiff.is_ome or tiff.is_imagej or names_axes) and (found := _by_series(tiff)):
        return found
    everything = all_pages(tiff)
    pages = [each for each in everything if not each.is_mask and _area(each)] or everything
    main = max(pages, key=_area)
    is_slide = tiff.is_svs or tiff.is_scn or tiff.is_bif or tiff.is_ndpi or tiff.is_philips or tiff.is_qpi
    is_pyramid = main.is_tiled and any(each.is_tiled and _is_level(each, main) for each in pages)
    if is_slide or is_pyramid:
        chosen = [each for each in pages if _size(each) == _size(main)]
        others = [each for each in pages if _size(each) != _size(main) and not _is_level(each, main)]
    else:
        chosen, others = [each for each in pages if not each.is_reduced] or [main], []
    masks = [each for each in everything if each.is_mask and not each.is_reduced]
    mask = masks[0] if len(chosen) == 1 and masks and _size(masks[0]) == _size(main) else None
    left_out = [Payload(f"{text}, such as a label or an overview") for text in further(len(others), "picture")]
    if masks and (mask is None or len(masks) > 1):
        left_out.append(Payload("its pages' masks"))
    if first.is_shaped and len(tiff.series) == 1 and len(tiff.series[0].shape) > first.ndim + 1:
        left_out.append(Payload(f"the shape {tiff.series[0].shape} of its array, whose planes become pages"))
    is_slide |= is_pyramid and not main.is_geotiff and mask is None
    return Contents(chosen, is_slide=is_slide, left_out=tuple(left_out), mask=mask)
