import os
import subprocess
import sys

SCRIPT = """
import logging, numpy
logging.basicConfig(level="INFO")
from ppsd_dask.kernels.block_dct import block_dct
print(round(block_dct(numpy.ones((8, 8)))[0, 0, 0, 0]))
"""


def compiles(**environment):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | environment, capture_output=True, text=True, check=True
    )
    assert done.stdout == "8\n"
    return "compiling" in done.stderr


def test_kernels_compile_once_into_the_first_usable_folder_and_survive_its_damage(tmp_path):
    (tmp_path / "file").touch()
    places = {"PPSD_CACHE_DIR": str(tmp_path / "file/below"), "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path)}
    assert compiles(**places)
    assert not compiles(**places)
    (cached,) = tmp_path.glob("ppsd-dask/**/*.nbc")
    cached.write_bytes(b"")
    assert compiles(**places)
