from pathlib import Path

import pytest

from tests.clusters.test_slurm import YAML, slurm  # noqa: F401
from tests.containers.support import coded, tar_of
from tests.support import photo, write


@pytest.mark.slow
def test_a_shard_comes_through_slurm_as_it_does_here(ppsd):
    pictures = [(f"{key}.jpg", coded(photo(32, 32 + key), quality=12)) for key in range(6)]
    write({"a.tar": tar_of(pictures), "c.yaml": YAML.encode()})
    command = "restore", "a.tar", "--effort", "low", "-o"
    assert "6 of 6 images restored" in ppsd(*command, "there.tar", "--cluster", "c.yaml").err
    ppsd(*command, "here.tar")
    assert Path("there.tar").read_bytes() == Path("here.tar").read_bytes()
