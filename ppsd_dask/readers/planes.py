"""The planes of a slide or a series as one source."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial

from ..codecs.base import Codec
from ..picture.limits import Limits
from ..picture.source import Source
from ..picture.stack import Stack, StackSource
from .tiff.page import Page


def source_of(
    pages: Sequence[Page], sizes: Mapping[str, int], left_out: Sequence[str], limits: Limits, codec: Codec | None
) -> Source:
    """`sizes` has the axes that the pages lie along, the fastest last. If they do not fill those, they are pages."""
    info = dataclasses.replace(pages[0].info, left_out=tuple(left_out))
    limits.check_task(info.pixels * len(pages))
    if len(pages) == 1:
        return dataclasses.replace(pages[0], info=info).open(limits, codec)
    # The stack tells its notes once.
    quiet = [dataclasses.replace(each, info=dataclasses.replace(each.info, notes=())) for each in pages]
    planes = [partial(each.open, limits, codec) for each in quiet]
    if len(pages) != math.prod(sizes.values()):
        return StackSource(info, Stack("z", (len(pages),), planes, are_pages=True))
    axes = {axis: size for axis, size in sizes.items() if size > 1}
    return StackSource(info, Stack("".join(axes), tuple(axes.values()), planes))
