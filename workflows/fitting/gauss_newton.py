"""Maximise mean PSNR over a table of constants by damped Gauss-Newton steps on fresh batches of cases."""

import json
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from ppsd_dask.solver.tuning import FOLDER, Constants, Table

from .tables import save_table


@dataclass(frozen=True)
class Parameter:
    start: float
    step: float = 0.03  # for finite differences; also the unit in which it is regularised
    positive: bool = False  # fitted as its logarithm


def positive(start: float) -> Parameter:
    return Parameter(start, 0.06, positive=True)


@dataclass(frozen=True)
class Case:
    coarseness: float
    errors: Callable[[Constants], np.ndarray]  # restored minus original
    baseline: float  # the mean squared error of the decoded picture


def _linearise(make_case: Callable[[int], Case], parameters: dict[str, Parameter], table: Table, seed: int):
    case = make_case(seed)
    constants = table.at(case.coarseness)
    errors = case.errors(constants).ravel()
    columns = []
    for number, (name, parameter) in enumerate(parameters.items()):
        sign = 1 - 2 * ((seed + number) % 2)  # alternating sides cancel the bias of one-sided differences
        step = sign * parameter.step
        moved = constants[name] * np.exp(step) if parameter.positive else constants[name] + step
        columns.append(sign * (case.errors({**constants, name: float(moved)}).ravel() - errors))
    jacobian, energy = np.array(columns, np.float64), float(errors @ errors) + 0.02 * errors.size
    weights = table.weights(case.coarseness)
    gain = 10 * np.log10((case.baseline + 1e-6) / (np.mean(errors**2) + 1e-6))
    hessian = np.kron(jacobian @ jacobian.T / energy, np.outer(weights, weights))
    return hessian, np.kron(jacobian @ errors / energy, weights), gain


def fit(
    name: str,
    knots: list[float],
    parameters: dict[str, Parameter],
    make_case: Callable[[int], Case],
    *,
    rounds: int,
    batch: int,
    workers: int,
    resume: bool,
) -> None:
    """Fit the table `name` and write it into the package after every round."""
    steps = np.array([[each.step] for each in parameters.values()])
    is_positive = np.array([[each.positive] for each in parameters.values()])

    def to_units(values: np.ndarray) -> np.ndarray:
        return np.where(is_positive, np.log(np.abs(values) + 1e-12), values) / steps

    def to_table(units: np.ndarray) -> Table:
        values = np.where(is_positive, np.exp(units * steps), units * steps)
        return Table(knots, dict(zip(parameters, values.tolist(), strict=True)))

    path = FOLDER / f"{name}.json"
    earlier = json.loads(path.read_text())["values"] if resume and path.exists() else {}
    start = to_units(np.array([[each.start] * len(knots) for each in parameters.values()]))
    units = to_units(np.array([earlier.get(key, [each.start] * len(knots)) for key, each in parameters.items()]))
    bend = np.diff(np.eye(len(knots)), axis=0)
    smoothness = 2e-7 * np.kron(np.eye(len(parameters)), bend.T @ bend)
    anchor = 3e-8 * np.eye(units.size)
    curvature = np.zeros_like(anchor)
    with ProcessPoolExecutor(workers) as pool:
        for number in range(rounds):
            seeds = range((number + 1000 * resume) * batch, (number + 1000 * resume + 1) * batch)
            results = pool.map(partial(_linearise, make_case, parameters, to_table(units)), seeds)
            hessian, gradient, gain = (np.mean(part, axis=0) for part in zip(*results, strict=True))
            curvature = hessian if number == 0 else (curvature + hessian) / 2
            gradient += smoothness @ units.ravel() + anchor @ (units - start).ravel()
            damping = 0.02 * np.diag(np.diag(curvature)) + 3e-7 * np.eye(units.size)
            move = np.linalg.solve(curvature + smoothness + anchor + damping, gradient)
            # Shrinking steps in the second half average over its batches.
            units -= np.clip(move, -10, 10).reshape(units.shape) / max(1, number + 2 - rounds // 2) ** 0.8
            save_table(name, to_table(units))
            print(f"{name} round {number + 1}: {gain:+.3f} dB on its batch", flush=True)
