import itertools
from unittest import mock

import numpy as np
import pytest

from ppsd_dask.codecs import parse_codec
from ppsd_dask.engine.paper import cost
from ppsd_dask.engine.paper.run import PlaneJob
from ppsd_dask.solver.paper.parameters import PaperSettings, choose_parameters


def test_like_planes_share_one_timing_which_is_scaled_to_their_size():
    def job(bpp, height):
        codec = parse_codec(f"jpeg2000:bpp={bpp}")
        plane = np.full((height, 256), 128, np.float32)
        return PlaneJob(plane, codec, choose_parameters(codec, bpp, PaperSettings()))

    with mock.patch.dict(cost._known, clear=True), mock.patch.object(cost, "_measure", return_value=(1, 0)) as timing:
        assert job(0.8, 256).seconds_per_iteration() == 640 * 256 * 256
        assert job(0.81, 1024).seconds_per_iteration() == 640 * 1024 * 256
        assert timing.call_count == 1
        job(2, 256).seconds_per_iteration()
        assert timing.call_count == 2


def test_work_in_an_encoders_own_thread_counts():
    clocks = {"process_time": itertools.count(0, 3).__next__, "perf_counter": itertools.count(0, 5).__next__}
    with mock.patch.object(cost, "time", mock.Mock(**clocks)):
        assert cost._seconds(lambda: None) == pytest.approx(3)
