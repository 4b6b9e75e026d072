"""TIFF and its kin: slides, maps, OME-TIFF, ImageJ stacks and documents. Tiles are read on the workers."""

import dataclasses
import itertools
from functools import partial

from ...codecs.base import Codec
from ...picture.limits import Limits
from ...picture.source import Source
from ...picture.stack import Stack, StackSource
from ...storage import Location
from .contents import find_contents
from .descriptions import described
from .page import Page
from .tags import opened, page_metadata, unread_tags


def needs_tiff(location: Location) -> bool:
    with opened(location) as tiff:
        frames = find_contents(tiff).frames
        info = Page.of(location, frames[0]).info
    return len(frames) > 1 or info.has_bands or not info.samples.fills_its_type


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    with opened(location) as tiff:
        found = find_contents(tiff)
        first, pages = found.frames[0].keyframe, list[Page]()
        if not first.is_tiled:
            Limits(limits.max_pixels).check_whole((first.imagelength, first.imagewidth), 1)
        metadata, lost = described(tiff, first, found.series, found.is_slide, page_metadata(first))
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
