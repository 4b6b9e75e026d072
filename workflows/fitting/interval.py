"""Fit the interval step's tables over JPEG qualities 5 to 98. Fit a luma table before its chroma table."""

import argparse
import itertools
from functools import partial
from unittest import mock

import numpy as np

from ppsd_dask.codecs.jpeg_model import quantise, standard_tables
from ppsd_dask.denoisers import native
from ppsd_dask.denoisers.matching import find_matches
from ppsd_dask.kernels.filters import enlarge, shrink
from ppsd_dask.solver import interval
from ppsd_dask.solver.guidance import GuidedUpsampler
from ppsd_dask.solver.options import Options
from ppsd_dask.solver.quantised import QuantisedPlane
from ppsd_dask.solver.tuning import load_table

from .crops import crop, spread_evenly
from .gauss_newton import Case, Parameter, fit, positive

KNOTS = {"luma": [1.0, 3.0, 10.0, 35.0, 120.0], "chroma": [1.0, 4.0, 15.0, 55.0, 190.0]}
QUALITIES = (5, 6, 8, 10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 75, 80, 85, 90, 93, 95, 97, 98)
YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])


def parameters(name: str) -> dict[str, Parameter]:
    passes, plain, chroma = len(interval.PLANS[name]), name.endswith("plain"), name.startswith("chroma")
    scale = 0.4 if chroma else 1.0
    found = {"last_width": positive(0.25 * scale)}
    for i in range(passes):
        found[f"sigma_{i}"] = positive(scale * (0.5 * 0.85**i if i or plain else 0.9))
        if not plain:
            found[f"shared_{i}"] = positive(1.0)
        if i:
            found |= {f"width_{i}": positive(0.45 * scale), f"dual_{i}": Parameter(0.8, 0.06)}
            found["last_dual"] = Parameter(0.0)
        if i and not plain:
            found[f"pilot_{i}"] = Parameter(0.2)
        if i > 1:
            found[f"decay_{i}"] = Parameter(0.5, 0.06)
        if chroma:
            found[f"guide_{i}"] = Parameter(0.5, 0.06)
    projections = ["last", "cell"][:passes]
    for group in projections + ([] if plain else ["hard", "wiener"][:passes]):
        found[f"{group}_by_step"] = Parameter(0.3 if group in projections else 0.0, 0.05)
        found |= {f"{group}_by_{by}": Parameter(0.0, 0.06) for by in ("frequency", "activity", "surroundings")}
        found[f"{group}_dc"] = positive(1.0)
    for group in projections:
        found |= {f"{group}_coded": positive(1.0), f"{group}_magnitude": positive(0.08)}
        found[f"{group}_misfit"] = positive(0.7)
        found |= {f"{group}_keep_zeroed": Parameter(1.0, 0.02), f"{group}_keep_coded": Parameter(1.0, 0.005)}
    if chroma:
        found |= {"guide_window": positive(2.0), "guide_noise": positive(8.0), "guide_gain": Parameter(1.0)}
        found |= {"up_window": positive(1.0), "up_noise": positive(5.0), "up_gain": Parameter(0.9)}
        found |= {"up_sharpness": Parameter(0.15, 0.01), "up_luma_sharpness": Parameter(0.15, 0.01)}
    return found


def with_frozen_matches(errors):
    """Replay the first call's matches in later calls: their jumps would drown the finite differences."""
    found = {}

    def replaying(constants):
        calls = itertools.count()

        def match(image, search):
            number = next(calls)
            if number not in found:
                found[number] = find_matches(image, search)
            return found[number]

        with mock.patch.object(interval, "find_matches", match), mock.patch.object(native, "find_matches", match):
            return errors(constants)

    return replaying


def make_case(name: str, seed: int) -> Case:
    role, effort = name.split("-")
    options = Options(denoiser=native.bm3d) if effort == "plain" else Options(effort)
    tables = standard_tables(QUALITIES[int(spread_evenly(seed) * len(QUALITIES))])
    if role == "luma":
        original = crop(seed, 160, colour=False).astype(np.float32)
        plane = QuantisedPlane(quantise(original, tables[0]), tables[0])

        def errors(constants):
            return np.clip(interval.restore_plane(plane, options, constants)[0], 0, 255) - original

    else:
        planes = np.moveaxis(crop(seed, 256, colour=True) @ YCBCR.T + (0, 128, 128), -1, 0).astype(np.float32)
        original, factors = planes[1 + seed % 2], (1, 1) if seed % 7 == 0 else (2, 2)
        coded_luma = QuantisedPlane(quantise(np.rint(planes[0]), tables[0]), tables[0])
        luma = interval.restore_plane(coded_luma, options, load_table(f"luma-{effort}").at(coded_luma.coarseness))[0]
        plane = QuantisedPlane(quantise(np.rint(shrink(original, factors)), tables[1]), tables[1], factors)

        def errors(constants):
            result = interval.restore_plane(plane, options, constants, luma)[0]
            return (result if factors == (1, 1) else GuidedUpsampler(luma, factors, constants)(result)) - original

    decoded = np.clip(enlarge(plane.decode(), plane.factors), 0, 255)
    return Case(plane.coarseness, with_frozen_matches(errors), float(np.mean((decoded - original) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(interval.PLANS), help=", ".join(interval.PLANS))
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--batch", type=int, default=44)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--resume", action="store_true", help="start from the present table")
    arguments = vars(parser.parse_args())
    for name in arguments.pop("tables"):
        fit(name, KNOTS[name.split("-")[0]], parameters(name), partial(make_case, name), **arguments)


if __name__ == "__main__":
    main()
