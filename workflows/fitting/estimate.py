"""Fit the constants of the PSNR estimate on data/train, data/tune and rendered pictures."""

import argparse
import json
import pickle
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.geometry import Box
from ppsd_dask.history.error_features import ErrorFeatures
from ppsd_dask.history.estimate import CONSTANTS, LEAST_ERROR, features_of, predicted_error
from ppsd_dask.history.examine import examine
from ppsd_dask.picture.pasts import InsetSource

from ..markdown import print_table
from .estimate_examples import Example, training_examples

_HIDDEN, _DECAY, _ITERATIONS = 32, 1e-3, 600


@dataclass(frozen=True)
class Case:
    """One group of an example's planes."""

    kind: str
    original: str
    features: ErrorFeatures
    error: float
    weight: float


def _examples(count: int, cache: Path | None) -> Iterator[Example]:
    for number in range(count):
        path = cache and cache / f"{number}.pickle"
        if path and not path.exists():
            path.write_bytes(pickle.dumps(list(training_examples(number))))
        yield from pickle.loads(path.read_bytes()) if path else training_examples(number)


def cases_of(example: Example, weights: WeightFiles) -> list[Case]:
    source = examine(open_source(example.data, Limits()), weights)
    # A past that was missed would teach that files without one are worse than they are. False findings do count.
    if isinstance(source, InsetSource) or (example.kind == "past" and not source.info.coding.past):
        return []
    if example.errors.mean() < LEAST_ERROR or (source.info.coding.step == 0 and not source.info.coding.wavelet):
        return []
    groups = features_of(source, Box.around(source.info.shape))
    errors = example.errors if len(groups) > 1 else [example.errors.mean()]
    weight = (0.4 if example.original.startswith("rendered") else 1) / len(groups) ** 0.5
    return [
        Case(example.kind, example.original, features, max(error, LEAST_ERROR), weight)
        for (_, features), error in zip(groups, errors, strict=True)
    ]


def fit(cases: list[Case]) -> dict[str, np.ndarray]:
    """The least mean absolute error in dB, with weight decay."""
    values = np.array([each.features.values for each in cases])
    centre, spread = values.mean(axis=0), values.std(axis=0).clip(0.5)
    inputs = np.column_stack([(values - centre) / spread, np.ones(len(cases))])
    wanted = np.array([10 * np.log10(each.error / each.features.first_guess) for each in cases])
    shares = np.array([each.weight for each in cases]) / sum(each.weight for each in cases)

    def layers(constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return constants[: -_HIDDEN - 1].reshape(_HIDDEN, -1), constants[-_HIDDEN - 1 :]

    def loss(constants: np.ndarray) -> tuple[float, np.ndarray]:
        first, second = layers(constants)
        hidden = np.tanh(inputs @ first.T)
        miss = hidden @ second[:-1] + second[-1] - wanted
        size = np.sqrt(miss * miss + 0.1)
        slope, decayed = shares * miss / size, np.append(constants[:-1], 0)
        by_first = (np.outer(slope, second[:-1]) * (1 - hidden * hidden)).T @ inputs
        gradient = np.concatenate([by_first.ravel(), slope @ hidden, [slope.sum()]])
        return shares @ size + _DECAY * decayed @ decayed, gradient + 2 * _DECAY * decayed

    start = np.random.default_rng(0).normal(0, 0.1, _HIDDEN * (inputs.shape[1] + 1) + 1)
    first, second = layers(minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS}).x)
    scaled = first[:, :-1] / spread
    return {"hidden": np.column_stack([scaled, first[:, -1] - scaled @ centre]).round(4), "output": second.round(4)}


def check(cases: list[Case]) -> None:
    """Fit on three quarters of the originals, and score the photos among the rest."""
    is_held = [zlib.crc32(each.original.encode()) % 4 == 0 for each in cases]
    constants, misses = fit([each for each, held in zip(cases, is_held, strict=True) if not held]), {}
    for each, held in zip(cases, is_held, strict=True):
        if held and not each.original.startswith("rendered"):
            ratio = predicted_error(each.features, constants) / each.error
            misses.setdefault(each.kind, []).append(abs(10 * np.log10(ratio)))
    print_table(["held out", "mean error, dB"], ([kind, np.mean(each)] for kind, each in misses.items()))


def write(constants: dict[str, np.ndarray]) -> None:
    rows = ",\n".join(f"  {json.dumps(row)}" for row in constants["hidden"].tolist())
    CONSTANTS.write_text(f'{{"hidden": [\n{rows}\n], "output": {json.dumps(constants["output"].tolist())}}}\n')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--originals", type=int, default=720)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the coded examples for the next fit")
    given, weights = parser.parse_args(), WeightFiles.find()
    cases = [case for each in _examples(given.originals, given.cache) for case in cases_of(each, weights)]
    check(cases)
    write(fit(cases))


if __name__ == "__main__":
    main()
