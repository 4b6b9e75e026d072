import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppsd_dask as ppsd
from ppsd_dask.codecs import parse_codec
from ppsd_dask.codecs.base import FunctionCodec
from ppsd_dask.codecs.pairs import ROTATION
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.solver.admm import Iteration, State
from ppsd_dask.solver.paper.jacobian import count_calls, from_blocks, probe_columns, solve_blocks, to_blocks
from ppsd_dask.solver.paper.parameters import PaperSettings, Parameters, choose_parameters
from tests.support import grey, needs_data, photo
from workflows.benchmarks.quality import gain
from workflows.paper.rows import chosen
from workflows.pictures import saved


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("scalar:bits=5", (6, 8, 0.01, 500 / 1024, 0.004, 1)),
        ("pairs:step=64", (10, 64, 0.03, 6.25, 0.0128, 2)),
        ("pairs:step=64,area=rotated", (10, 64, 0.03, 15.625, 0.0128, 2)),
        ("jpeg:quality=9", (8, 67.5, 0.15, 1, 0.04, 64)),
        ("jpeg2000:bpp=2", (8, 50, 0.15, 2.5, 1.2, 64)),
        ("hevc:qp=9", (8, 25, 0.15, 2.5, 1.2, 4096)),
    ],
)
def test_the_parameter_table_at_two_bits_per_pixel(spec, expected):
    found = choose_parameters(parse_codec(spec), 2, PaperSettings())
    assert (*dataclasses.astuple(found)[:5], found.columns) == pytest.approx(expected)
    assert choose_parameters(parse_codec(spec), 2, PaperSettings(beta=4, lam=1)).sigma == 2


@pytest.mark.parametrize(
    ("residuals", "stops"), [((), False), ((1, 0.5), False), ((1, 0.04), True), ((1, 0.5, 0.6), True)]
)
def test_the_stopping_rules(residuals, stops):
    state = State(None, None, None, tuple(Iteration(0, 0, each) for each in residuals))
    assert Parameters(8, 1, 1, 1, 1, (1, 1)).converged(state) == stops


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 6), st.integers(1, 6))
def test_blocks_round_trip(height, width, down, across):
    plane = np.arange(height * width).reshape(height, width)
    np.testing.assert_array_equal(from_blocks(to_blocks(plane, (down, across)), plane.shape, (down, across)), plane)


@pytest.mark.parametrize("block", [(1, 1), (2, 1), (8, 8), (20, 20)])
def test_the_solve_is_the_dense_least_squares_solution(block):
    random, parameters = np.random.default_rng(0), Parameters(1, 1, 0.15, 1, 0.02, block)
    size = parameters.columns
    columns, (misfit, pull) = random.normal(0, 0.3, (3, size, size)), random.normal(0, 5, (2, 3, size))
    for found, transposed, r, p in zip(
        solve_blocks(columns, misfit, pull, parameters), columns, misfit, pull, strict=True
    ):
        stacked = np.vstack([transposed.T, 0.075**0.5 * np.eye(size), 0.02**0.5 * np.eye(size)])
        expected = np.linalg.lstsq(stacked, np.concatenate([r, 0.075**0.5 * p, 0 * p]))[0]
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("largest", [3, 3e4])
def test_a_large_block_is_solved_fully_however_ill_conditioned(largest):
    parameters, random = Parameters(1, 1, 0.15, 1, 0.02, (20, 20)), np.random.default_rng(0)
    basis, values = np.linalg.qr(random.normal(size=(400, 400)))[0], np.geomspace(0.01, largest, 400)
    pull = random.normal(size=400)
    expected = basis @ (basis.T @ (0.075 * pull) / (values**2 + 0.095))
    found = solve_blocks((basis * values)[None], np.zeros((1, 400)), pull[None], parameters)
    np.testing.assert_allclose(found[0], expected, atol=1e-5)


@pytest.mark.parametrize("spec", ["hevc:qp=34,preset=ultrafast", "jpeg2000:bpp=1"])
def test_probes_that_are_equal_in_8_bits_are_coded_once_and_give_the_same_column(spec):
    codec, x = parse_codec(spec), grey(30, 21) + np.float32(0.3)
    parameters = choose_parameters(codec, 0.1, PaperSettings(delta=1000, block=(8, 8)))
    expected = probe_columns(FunctionCodec(lambda plane: codec(plane[None])[0]), x, range(6, 8), parameters)
    np.testing.assert_array_equal(probe_columns(codec, x, range(6, 8), parameters), expected)
    assert count_calls(codec, x, range(6, 8), parameters) <= 12


def test_the_rotated_area_is_diagonal_in_the_transform_domain():
    codec = parse_codec("pairs:step=20,area=rotated")
    columns = probe_columns(
        codec, grey(16, 16) + np.float32([[0.3], [0.1]] * 8), range(2), choose_parameters(codec, 1, PaperSettings())
    )
    transformed = columns @ ROTATION
    np.testing.assert_allclose(transformed[:, (0, 1), (1, 0)], 0, atol=1e-4)
    assert transformed[:, 0, 0].mean() > 0.5


def test_the_method_is_algorithm_1_written_out():
    def quantise(x):
        return np.floor(x / 16) * 16 + 8

    def denoise(x, sigma):
        return (x + np.roll(x, 1, 0) + np.roll(x, 1, 1) + sigma) / 3

    y = quantise(grey(12, 12) / 2 + 50)
    x, v, u = y, y, 0
    for _ in range(3):
        slope = np.mean([(quantise(x + d) - quantise(x - d)) / (2 * d) for d in 15.1 * np.arange(1, 6) / 10], axis=0)
        x = x + (slope * (y - quantise(x)) + 0.1 * (v - u - x)) / (slope**2 + 0.1 + 0.03)
        v = denoise(x + u, (0.05 / 0.2) ** 0.5)
        u = u + x - v
    settings = PaperSettings(3, 15.1, 0.2, 0.05, 0.03, (1, 1), stop_on_rise=False)
    np.testing.assert_allclose(
        ppsd.restore(y, codec=quantise, method="paper", denoiser=denoise, paper=settings).image, v, atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["JPEG", "JPEG2000"])
def test_colour_at_an_odd_size(kind):
    original = photo(61, 75)
    data = saved(
        original,
        kind,
        **({"quality": 15} if kind == "JPEG" else {"quality_layers": [20], "irreversible": True, "mct": 1}),
    )
    assert gain(original, data, method="paper", paper=PaperSettings(iterations=3)) > 0


@needs_data
@pytest.mark.parametrize(("table", "number"), [("scalar", 4), ("pairs", 0)])
def test_a_row_of_the_paper(table, number):
    row = chosen(table)[number]
    before = parse_codec(row.spec())(np.float32([row.original()]))[0]
    assert psnr(row.original(), before) == pytest.approx(row.paper["decoded_psnr"], abs=0.02)
    assert psnr(row.original(), ppsd.restore(before, codec=row.spec(), method="paper").image) > row.paper["psnr"] - 0.1
