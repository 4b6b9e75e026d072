import numpy as np

from ppsd_dask.solver.admm import Stage, State, as_prior, solve


def test_the_loop_reaches_the_optimum_of_a_quadratic_problem():
    """|x - y|^2 / 2 + 3 |x|^2 / 2 is least at y / 4."""
    y, seen = np.float32([[4, -8]]), []
    state = solve(
        State.start(y),
        [Stage(1.0)] * 40,
        lambda target, _: (y + target) / 2,
        as_prior(lambda noisy, sigma: noisy / (1 + 3 * sigma**2)),
        callback=seen.append,
    )
    np.testing.assert_allclose(state.v, y / 4, atol=1e-4)
    assert [each.done for each in seen] == [line.number for line in state.history] == list(range(1, 41))
    assert state.history[0].residual == 4.5
