"""The names by which the engine still calls `adapting`."""

import dataclasses
from collections.abc import Collection

import numpy as np

from ..picture.source import Info, Samples
from ..picture.stack import Arrangement
from . import SINKS, adapting


def samples_for(kind: str, samples: Samples) -> Samples:
    return adapting.adapt_samples(SINKS[kind], samples)


def check_fits(name: str, kind: str, info: Info) -> None:
    adapting.check_fits(name, SINKS[kind], info)


def fit_info(kind: str, info: Info, *, also_holds: Collection[str] = ()) -> tuple[Info, list[str]]:
    sink = SINKS["ome-tiff" if "axes" in also_holds else kind]
    info = dataclasses.replace(info, metadata=dataclasses.replace(info.metadata, palette=None))
    layout = sink.layout("", info, info.samples, Arrangement(1), None)
    return layout.info, [each for each in layout.messages if "--depth native" not in each]


def fit_pixels(kind: str, pixels: np.ndarray, info: Info) -> tuple[np.ndarray, Info]:
    return adapting.adapt_pixels(SINKS[kind], pixels, info)
