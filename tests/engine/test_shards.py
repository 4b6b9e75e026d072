from pathlib import Path

import numpy as np
import pytest

from ppsd_dask.engine.chunks import open_array
from ppsd_dask.engine.paper.checkpoint import Checkpoint, read_group


@pytest.fixture
def stored(tmp_path):
    folder, _ = Checkpoint(tmp_path / "scratch", "", 0).jacobian(0, 0, (7, 16, 16), (3, 5, 16))
    array = open_array(folder)
    array[:] = np.random.default_rng(0).normal(size=array.shape)
    return folder, array


@pytest.mark.parametrize("group", [slice(0, 3), slice(3, 6), slice(6, 7)])
def test_a_group_is_read_as_zarr_reads_it(stored, group):
    np.testing.assert_array_equal(read_group(*stored, group), stored[1][group])


@pytest.mark.parametrize("harm", [lambda data: b"", lambda data: data[:-9], lambda data: b"?" + data[1:]])
def test_a_damaged_shard_is_not_believed(stored, harm):
    shard = Path(stored[0], "c.0.1.0")
    shard.write_bytes(harm(shard.read_bytes()))
    assert np.isnan(read_group(*stored, slice(0, 3))).any(axis=(0, 2)).nonzero()[0].tolist() == [5, 6, 7, 8, 9]
