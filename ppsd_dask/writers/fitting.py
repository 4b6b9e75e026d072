"""The names by which the engine still calls `adapting`."""

import dataclasses
from collections.abc import Collection

import numpy as np

from ..picture.source import Info, Samples
from . import SINKS, adapting


def samples_for(kind: str, samples: Samples) -> Samples:
    return adapting.adapt_samples(SINKS[kind], samples)


def check_fits(name: str, kind: str, info: Info) -> None:
    adapting.check_fits(name, SINKS[kind], info)


def fit_info(kind: str, info: Info, *, also_holds: Collection[str] = ()) -> tuple[Info, list[str]]:
    metadata = info.metadata.turned_upright(info.orientation)
    info = dataclasses.replace(info, metadata=metadata, shape=info.upright_shape, orientation=1)
    sink = dataclasses.replace(SINKS[kind], fields=(*SINKS[kind].fields, *also_holds))
    return adapting.adapt_info(sink, info, has_world_file="world" in also_holds)


def fit_pixels(kind: str, pixels: np.ndarray, info: Info) -> tuple[np.ndarray, Info]:
    return adapting.adapt_pixels(SINKS[kind], pixels, info)
