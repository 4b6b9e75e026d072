"""Fit the weights of the dither step's moves by least squares, per codec family.

The files come from other encoder settings than the stand-in's, so the weights allow for a mismatch. The gains
that it prints by step show where restoring stops paying.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np

from ppsd_dask.codecs import parse_codec
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.formats.decoded import array_info, decoded_source
from ppsd_dask.kernels.filters import shrink
from ppsd_dask.picture.codings import RecodedCoding
from ppsd_dask.solver.options import EFFORTS, SolverOptions
from ppsd_dask.solver.tuning import Table

from ..pictures import saved
from .coded import planes_and_truth
from .crops import spread_evenly, varied_crop
from .tables import save_table

KNOTS = {
    "hevc": [5.0, 20.0, 130.0],
    "heic": [3.0, 14.0, 100.0],
    "avif": [5.0, 25.0, 160.0],
    "webp": [5.0, 20.0, 100.0],
    "quantiser": [2.0, 12.0, 80.0],
    "function": [4.0, 30.0],
}
_GREY_ONLY = ("quantiser", "function")
RIDGE = 2e-3
REWEIGHTINGS, LEAST_GAIN = 20, 0.03
CAUTION = 0.85  # costs 2% of the mean gain, and spares pictures unlike the tuning set


def compress(family: str, seed: int, original: np.ndarray):
    level = spread_evenly(seed)
    if family in _GREY_ONLY:
        specs = [f"scalar:bits={2 + int(6 * level)}", f"pairs:step={3 + 50 * level}"]
        specs += [f"{name}:quality={5 + int(80 * level)}" for name in ("jpeg", "webp")]
        specs += [f"hevc:qp={22 + int(24 * level)}", f"jpeg2000:bpp={0.2 + level}"]
        known = parse_codec(specs[seed % 2 if family == "quantiser" else 2 + seed % 4])
        codec = known if family == "quantiser" else parse_codec(lambda plane: known(plane[None])[0])
        decoded = codec(original[None].astype(np.float32))[0]
        return decoded_source(array_info(decoded.shape, decoded.dtype, 255), decoded, codec)
    if family == "hevc":
        preset = ("medium", "medium", "medium", "slow", "ultrafast")[seed % 5]
        data = parse_codec(f"hevc:qp={18 + int(31 * level)},preset={preset}").encode(original)
    elif family == "heic":
        data = saved(original, "HEIF", quality=5 + int(65 * level))
    elif family == "avif":
        tune = {"advanced": {"tune": "ssim"}} if seed % 5 == 0 else {}
        data = saved(original, "AVIF", quality=5 + int(85 * level), max_threads=1, **tune)
    else:
        data = saved(original, "WEBP", quality=2 + 93 * level, method=6 if seed % 5 == 0 else 4)
    return open_source(data, Limits())


def _equations(table: Table, step: float, moves: list[np.ndarray], wanted: np.ndarray):
    """The normal equations of one plane's relative error, spread over the knots."""
    design, weights = np.reshape(moves, (len(moves), -1)).astype(np.float64), table.weights(step)
    energy = np.sum(wanted**2) + 0.05 * wanted.size
    matrix = np.kron(design @ design.T, np.outer(weights, weights)) / energy
    return step, matrix, np.kron(design @ wanted.ravel(), weights) / energy


def measure(family: str, seed: int) -> dict[str, list]:
    original = varied_crop(seed, colour=family not in _GREY_ONLY and seed % 4 == 1)
    with mock.patch.object(RecodedCoding, "nothing_to_gain", None):
        planes, truth = planes_and_truth(compress(family, seed, original), original)
    table, luma, found = Table(KNOTS[family], {}), planes[0], {}
    for effort in EFFORTS:
        moves = luma.proposals(SolverOptions(effort), None)[0]
        found[effort] = [_equations(table, luma.step, moves, truth[0] - luma.samples)]
    if original.ndim == 3:
        guide = shrink(luma.samples, planes[1].factors)
        found["chroma"] = [
            _equations(table, plane.step, plane.proposals(SolverOptions(), guide)[0], wanted - plane.samples)
            for plane, wanted in zip(planes[1:], truth[1:], strict=True)
        ]
    return found


def _solve(matrices: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and each case's gain. Cases that gain least count for more and more, so that none loses."""
    emphasis = np.ones(len(vectors))
    for _ in range(REWEIGHTINGS):
        matrix, vector = (np.average(each, axis=0, weights=emphasis) for each in (matrices, vectors))
        weights = CAUTION * np.linalg.solve(matrix + RIDGE * np.diag(np.diag(matrix) + 1e-6), vector)
        gains = -10 * np.log10(1 - 2 * vectors @ weights + matrices @ weights @ weights)
        emphasis[gains < LEAST_GAIN] *= 1.2
    return weights, gains


def fit(name: str, knots: list[float], cases: list) -> None:
    steps, matrices, vectors = map(np.array, zip(*cases, strict=True))
    weights, gains = _solve(matrices, vectors)
    rows = weights.reshape(-1, len(knots)).tolist()
    save_table(name, Table(knots, {f"move_{i}": row for i, row in enumerate(rows)}))
    bands = np.array_split(np.argsort(steps), 6)
    by_step = (f"step {steps[band].mean():.0f}: {gains[band].mean():.2f} ({gains[band].min():.2f})" for band in bands)
    print(f"{name}, mean (worst) dB: {'; '.join(by_step)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(KNOTS))
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as pool:
        for family in arguments.families:
            results = list(pool.map(partial(measure, family), range(arguments.cases)))
            for table in (*EFFORTS, "chroma"):
                if cases := [case for result in results for case in result.get(table, ())]:
                    fit(f"{family}-{table}", KNOTS[family], cases)


if __name__ == "__main__":
    main()
