import os
import subprocess
import sys

import pytest

from ppsd_dask.kernels.jit import _CheckedFiles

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


def test_kernels_compile_once_into_the_first_usable_folder_and_mend_its_damage(tmp_path):
    (tmp_path / "file").touch()
    places = {"PPSD_CACHE_DIR": str(tmp_path / "file/below"), "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path)}
    assert compiles(**places)
    assert not compiles(**places)
    (cached,) = tmp_path.glob("ppsd-dask/**/*.kernel")
    cached.write_bytes(bytes(cached.stat().st_size))
    assert compiles(**places)
    assert not compiles(**places)


@pytest.mark.parametrize("damage", ["cut", "empty", "flipped", "swapped"])
def test_a_damaged_entry_is_never_loaded(tmp_path, damage):
    files = _CheckedFiles(tmp_path, compiles)
    files.save("other", "wrong code")
    (other,) = tmp_path.iterdir()
    files.save("key", "machine code")
    (entry,) = set(tmp_path.iterdir()) - {other}
    whole = entry.read_bytes()
    assert files.load("key") == "machine code"
    flipped = [whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(len(whole))]
    for content in {"cut": [whole[:-1]], "empty": [b""], "flipped": flipped, "swapped": [other.read_bytes()]}[damage]:
        entry.write_bytes(content)
        assert files.load("key") is None
