"""What the fits of the JPEG and JPEG 2000 interval steps share."""

import argparse
import itertools
from functools import partial
from unittest import mock

from ppsd_dask.denoisers import native
from ppsd_dask.denoisers.native import find_matches
from ppsd_dask.solver import interval

from .gauss_newton import Parameter, fit, positive


def loop_parameters(passes: int, scale: float, *, plain: bool, chroma: bool) -> dict[str, Parameter]:
    """`scale` is the expected size of the coding error, relative to luma's in JPEG."""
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
    filters = [] if plain else ["hard", "wiener"][:passes]
    for group in ["last", "cell"][:passes] + filters:
        found |= {f"{group}_by_{by}": Parameter(0.0, 0.06) for by in ("activity", "surroundings")}
    for group in filters:
        found |= {f"{group}_by_frequency": Parameter(0.0, 0.06), f"{group}_dc": positive(1.0)}
    if chroma:
        found |= {"guide_window": positive(2.0), "guide_noise": positive(8.0), "guide_gain": Parameter(1.0)}
    return found


def with_frozen_matches(errors):
    """Replay the first call's matches in later calls: their jumps would drown the finite differences."""
    found = {}

    def replaying(constants):
        calls = itertools.count()

        def match(image, search, work=None):
            number = next(calls)
            if number not in found:
                found[number] = find_matches(image, search, work)
            return found[number]

        with mock.patch.object(interval, "find_matches", match), mock.patch.object(native, "find_matches", match):
            return errors(constants)

    return replaying


def fit_tables(description: str, knots: dict[str, list[float]], parameters, make_case) -> None:
    """The command line of a fit. `knots` names the tables, in the order in which they depend on each other."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", default=list(knots), help=", ".join(knots))
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--batch", type=int, default=44)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--resume", action="store_true", help="start from the present table")
    arguments = vars(parser.parse_args())
    for name in arguments.pop("tables"):
        fit(name, knots[name], parameters(name), partial(make_case, name), **arguments)
