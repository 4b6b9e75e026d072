"""The command line of the benchmarks that work on data/score."""

import argparse
from collections.abc import Callable

import numpy as np

from ppsd_dask.cli import tune_process

from ..data import image_paths, read_image


def run_studies(description: str, *studies: Callable[[list[np.ndarray]], None]) -> None:
    named = {each.__name__: each for each in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", default=list(named), help=", ".join(named))
    parser.add_argument("--every", type=int, default=1, help="take every Nth picture of data/score")
    given = parser.parse_args()
    tune_process()
    originals = [read_image(path, "RGB") for path in image_paths("score")[:: given.every]]
    for study in given.studies:
        named[study](originals)
