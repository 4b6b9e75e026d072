"""Fit the JPEG interval step's tables over qualities 5 to 98."""

import numpy as np

from ppsd_dask.codecs.jpeg_model import quantise, standard_tables
from ppsd_dask.denoisers import native
from ppsd_dask.kernels.filters import enlarge, shrink
from ppsd_dask.picture.colour import YCBCR
from ppsd_dask.solver.dct_cells import PLANS, QuantisedPlane
from ppsd_dask.solver.guidance import GuidedUpsampler
from ppsd_dask.solver.options import SolverOptions, Thrift
from ppsd_dask.solver.tuning import Table, load_table

from .crops import crop, spread_evenly, training_crop
from .gauss_newton import Case, Parameter, positive
from .interval import fit_tables, loop_parameters, with_frozen_matches
from .tables import save_table

KNOTS = {"luma": [1.0, 3.0, 10.0, 35.0, 120.0], "chroma": [1.0, 4.0, 15.0, 55.0, 190.0]}
QUALITIES = (5, 6, 8, 10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 75, 80, 85, 90, 93, 95, 97, 98)
_UNUSUAL = {
    "plain": SolverOptions(denoiser=native.bm3d),
    "thrifty": SolverOptions(thrift=Thrift.SPARSE, matches_in_luma=True),
}


def parameters(name: str) -> dict[str, Parameter]:
    passes, plain, chroma = len(PLANS[name]), name.endswith("plain"), name.startswith("chroma")
    found = loop_parameters(passes, 0.4 if chroma else 1.0, plain=plain, chroma=chroma)
    for group in [] if plain else ["hard", "wiener"][:passes]:
        found[f"{group}_by_step"] = Parameter(0.0, 0.05)
    for group in ["last", "cell"][:passes]:
        found |= {f"{group}_by_step": Parameter(0.3, 0.05), f"{group}_by_frequency": Parameter(0.0, 0.06)}
        found |= {f"{group}_dc": positive(1.0), f"{group}_coded": positive(1.0)}
        found |= {f"{group}_magnitude": positive(0.08), f"{group}_misfit": positive(0.7)}
        found |= {f"{group}_keep_zeroed": Parameter(1.0, 0.02), f"{group}_keep_coded": Parameter(1.0, 0.005)}
    if chroma:
        found |= {"up_window": positive(1.0), "up_noise": positive(5.0), "up_gain": Parameter(0.9)}
    return found


def make_case(name: str, seed: int) -> Case:
    role, effort = name.split("-")
    options = _UNUSUAL.get(effort) or SolverOptions(effort)
    tables = standard_tables(QUALITIES[int(spread_evenly(seed) * len(QUALITIES))])
    if role == "luma":
        original = crop(seed, 160, colour=False).astype(np.float32)
        plane = QuantisedPlane(quantise(original, tables[0]), tables[0])

        def errors(constants):
            return np.clip(plane.restore(options, None, constants)[0], 0, 255) - original

    else:
        # Only a network sees the thrifty loop's result, so that loop is fitted on the network's pictures.
        picture = training_crop(seed, 256) if effort == "thrifty" else crop(seed, 256, colour=True)
        planes = YCBCR.split(list(np.moveaxis(picture, -1, 0).astype(np.float32)))
        original, factors = planes[1 + seed % 2], (1, 1) if seed % 7 == 0 else (2, 2)
        luma = QuantisedPlane(quantise(np.rint(planes[0]), tables[0]), tables[0]).restore(options, None)[0]
        plane = QuantisedPlane(quantise(np.rint(shrink(original, factors)), tables[1]), tables[1], factors)

        def errors(constants):
            result = plane.restore(options, shrink(luma, factors), constants)[0]
            return (result if factors == (1, 1) else GuidedUpsampler(luma, factors, constants)(result)) - original

    decoded = np.clip(enlarge(plane.decode(), plane.factors), 0, 255)
    return Case(plane.coarseness, with_frozen_matches(errors), float(np.mean((decoded - original) ** 2)))


def share_the_coarsest_knot() -> None:
    """There, the thrifty loop's own fit gains 0.003 dB on photos, and harms colours that luma cannot tell apart."""
    load_table.cache_clear()
    thrifty, medium = load_table("chroma-thrifty"), load_table("chroma-medium")
    values = {name: [*each[:-1], medium.values[name][-1]] for name, each in thrifty.values.items()}
    save_table("chroma-thrifty", Table(thrifty.knots, values))


if __name__ == "__main__":
    fit_tables(__doc__, {name: KNOTS[name.split("-")[0]] for name in PLANS}, parameters, make_case)
    share_the_coarsest_knot()
