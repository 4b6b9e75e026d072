"""Fitted constants. The scripts in workflows/fitting write the tables in `fitted/`."""

import functools
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).with_name("fitted")

Constants = dict[str, float]


@dataclass(frozen=True)
class Table:
    """Constants as functions of a coding's coarseness: given at `knots`, linear in its logarithm between."""

    knots: list[float]
    values: dict[str, list[float]]

    def weights(self, coarseness: float) -> np.ndarray:
        place, knots = np.log(max(coarseness, 1e-6)), np.log(self.knots)
        return np.array([np.interp(place, knots, row) for row in np.eye(len(knots))])

    def at(self, coarseness: float) -> Constants:
        values = np.array(list(self.values.values())) @ self.weights(coarseness)
        return dict(zip(self.values, values.tolist(), strict=True))


@functools.cache
def load_table(name: str) -> Table:
    return Table(**json.loads((FOLDER / f"{name}.json").read_text()))
