"""Fit the JPEG 2000 interval step's tables, on both wavelets and rates from 0.1 to 3 bits per pixel."""

import numpy as np

from ppsd_dask.denoisers import native
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.solver.options import SolverOptions
from ppsd_dask.solver.wavelet_cells import PLANS

from ..pictures import saved
from .coded import planes_and_truth
from .crops import spread_evenly, varied_crop
from .gauss_newton import Case, Parameter, positive
from .interval import fit_tables, loop_parameters, with_frozen_matches

TABLES = ("wavelet-luma", "wavelet-chroma", "wavelet-luma-plain", "wavelet-chroma-plain")
KNOTS = [4.0, 14.0, 45.0, 150.0]


def parameters(name: str) -> dict[str, Parameter]:
    role, plain = name.split("-")[1], name.endswith("plain")
    passes = len(PLANS[f"{role}-{'plain' if plain else 'medium'}"])
    found = loop_parameters(passes, 0.2 if role == "chroma" else 0.35, plain=plain, chroma=role == "chroma")
    banded = {"half_coded": 0.35, "half_zeroed": 0.7}
    for group in ("last", "cell"):
        banded |= {f"{group}_coded": 1.0, f"{group}_zeroed": 1.0, f"{group}_keep": 1.0}
        found[f"{group}_magnitude"] = positive(0.1)
    for key, start in banded.items():
        found |= {key: positive(start), f"{key}_by_level": Parameter(0.0, 0.05), f"{key}_diagonal": positive(1.0)}
    return found


def make_case(name: str, seed: int) -> Case:
    chroma, bpp = "chroma" in name, 0.1 * 30 ** spread_evenly(seed)
    options = SolverOptions(denoiser=native.bm3d) if name.endswith("plain") else SolverOptions()
    original = varied_crop(seed, colour=chroma)[:160, :160]
    settings = {"irreversible": seed % 4 > 0, "mct": int(chroma), "no_jp2": True}
    source = open_source(
        saved(original, "JPEG2000", quality_layers=[(24 if chroma else 8) / bpp], **settings), Limits()
    )
    if source.info.unchanged:
        return make_case(name, seed + 100_003)
    planes, truth = planes_and_truth(source, original)
    number = 1 + seed % 2 if chroma else 0
    plane, luma = planes[number], planes[0].restore(options, None)[0] if chroma else None

    def errors(constants):
        return np.clip(plane.restore(options, luma, constants)[0], 0, 255) - truth[number]

    return Case(plane.coarseness, with_frozen_matches(errors), float(np.mean((plane.samples - truth[number]) ** 2)))


if __name__ == "__main__":
    fit_tables(__doc__, dict.fromkeys(TABLES, KNOTS), parameters, make_case)
