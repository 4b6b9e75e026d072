from pathlib import Path

import pytest

from tests.clusters.test_slurm import YAML, slurm  # noqa: F401
from tests.containers.support import tar_of
from tests.denoisers import networks
from tests.support import grey, photo, write
from workflows.pictures import saved


@pytest.mark.slow
def test_a_shard_is_restored_with_a_model_through_slurm(ppsd):
    images = [(f"{make.__name__}.jpg", saved(make(48, 64), "JPEG", quality=15)) for make in (grey, photo)]
    write({"a.tar": tar_of(images)})
    write({"c.yaml": (YAML + "partition: gpu\ngpus: 1\ncores: 2").encode()})
    command = "restore", "a.tar", "--effort", "low", "--model", networks.soften(), "-o"
    assert "2 of 2" in ppsd(*command, "there.tar", "--cluster", "c.yaml").err
    ppsd(*command, "here.tar")
    assert Path("there.tar").read_bytes() == Path("here.tar").read_bytes()
