import os
import signal
import sys
from dataclasses import dataclass
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings

from ppsd_dask.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@dataclass
class Finished:
    status: int
    out: str
    err: str

    def assert_refused(self, *words, status=1):
        """One line that says all of `words`."""
        assert (self.status, self.err.count("\n")) == (status, 1), self.err
        for word in words:
            assert word in self.err


@pytest.fixture
def ppsd(tmp_path, monkeypatch, capfd):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ppsd", *map(str, arguments)])
        capfd.readouterr()
        handler = signal.getsignal(signal.SIGTERM)
        with mock.patch.dict(os.environ), pytest.raises(SystemExit) as exit_:
            main()
        signal.signal(signal.SIGTERM, handler)
        return Finished(exit_.value.code, *capfd.readouterr())

    return run


@pytest.fixture(scope="module")
def client():
    from ppsd_dask.clusters.cluster_file import ClusterFile
    from ppsd_dask.clusters.start import local_cluster

    with local_cluster(ClusterFile("local", workers=2)) as connected:
        yield connected
