"""TIFF and its kin: slides, maps, OME-TIFF, ImageJ stacks and documents. Tiles are read on the workers."""

import dataclasses
import itertools
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...codecs.base import Codec
from ...errors import CUT_OFF, UnreadableError
from ...picture import geo
from ...picture.limits import Limits
from ...picture.source import Payload, Source, further
from ...picture.stack import Stack, StackSource
from ...storage import Location
from ..table import RAW
from . import ndpi
from .descriptions import read_description
from .page import Page
from .tags import all_pages, opened, page_metadata, unread_tags
from .writing import write as write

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
        left_out=further(len(everything) - 1, "image"),
        shifts=[shifts[each] for each in numbers] if shifts else [],
    )


def _is_level(page: Any, main: Any) -> bool:
    """Return True for a smaller copy of the main page, which a result's own pyramid replaces."""
    factor = main.imagewidth / page.imagewidth
    return factor > 1.3 and abs(main.imagelength / factor - page.imagelength) <= 2 + page.imagelength / 50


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
    left_out = [Payload(f"{text}, such as a label or an overview") for text in further(len(others), "image")]
    if masks and (mask is None or len(masks) > 1):
        left_out.append(Payload("its pages' masks"))
    if first.is_shaped and len(tiff.series) == 1 and len(tiff.series[0].shape) > first.ndim + 1:
        left_out.append(Payload(f"the shape {tiff.series[0].shape} of its array, whose planes become pages"))
    is_slide |= is_pyramid and not main.is_geotiff and mask is None
    return Contents(chosen, is_slide=is_slide, left_out=tuple(left_out), mask=mask)


def needs_tiff(location: Location) -> bool:
    with opened(location) as tiff:
        frames = find_contents(tiff).frames
        info, is_map = Page.of(location, frames[0]).info, geo.needs_geotiff(geo.tags_of(frames[0].keyframe))
    return len(frames) > 1 or is_map or info.has_bands or not info.samples.fills_its_type


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    if ndpi.is_ndpi(location):
        return ndpi.read(location, limits, codec)
    with opened(location) as tiff:
        found = find_contents(tiff)
        first, pages = found.frames[0].keyframe, list[Page]()
        if not first.is_tiled:
            Limits(limits.max_pixels).check_whole((first.imagelength, first.imagewidth), 1)
        metadata, lost = read_description(tiff, first, found.series, found.is_slide, page_metadata(first))
        for frame, shift in zip(found.frames, found.shifts or itertools.repeat(0), strict=False):
            page = Page.of(location, frame, found.mask, is_slide=found.is_slide, shift=shift)
            own = page_metadata(frame) if pages and found.series is None else metadata
            pages.append(dataclasses.replace(page, info=dataclasses.replace(page.info, metadata=own.completed())))
        if wide := next((each for each in pages if not each.info.samples.fills_its_type), None):
            peak = wide.usual_peak(limits)
            pages = [each.with_peak(peak) for each in pages]
        info = dataclasses.replace(pages[0].info, left_out=(*found.left_out, *lost, *unread_tags(first)))
    limits.check_task(info.pixels * len(pages))
    if len(pages) == 1:
        return dataclasses.replace(pages[0], info=info).open(limits, codec)
    kinds = {
        (each.info.shape, each.info.channels, each.info.samples, each.info.orientation, each.pixels.photometric)
        for each in pages
    }
    planes = [partial(each.open, limits, codec) for each in pages]
    stack = Stack(found.axes or "z", found.shape or (len(pages),), planes, not found.axes, len(kinds) == 1)
    if not pages[0].is_as_stored:
        info = dataclasses.replace(planes[0]().info, left_out=info.left_out, unchanged=None)
    return StackSource(info, stack)
