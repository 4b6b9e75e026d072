"""The scaling simulation stands in for the pipeline's tasks, so it breaks when one of them changes."""

import pytest

from workflows.benchmarks import simulation
from workflows.datasets import write_slide

TASKS = "photo", "open", "write_tile", "write_reduced", "publish_tiles", "column", "recompress", "solve_group"


@pytest.mark.slow
@pytest.mark.parametrize("workload", [simulation.photos, simulation.slides, simulation.jacobian])
def test_a_workload_runs_to_its_end_on_the_stand_ins(workload, tmp_path):
    costs = dict.fromkeys(TASKS, 0.01) | {"slide": str(write_slide(tmp_path / "slide.svs", 8192, 8192))}
    share = simulation.efficiency(workload, slots=8, seconds=0.1, costs=costs, root=tmp_path).split("%")[0]
    assert 0 < float(share) <= 100
