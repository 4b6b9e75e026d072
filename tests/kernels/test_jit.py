import os
import subprocess
import sys

import numba
import pytest
from numba.core.compiler_lock import global_compiler_lock

from ppsd_dask.kernels import jit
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


@pytest.mark.slow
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


@pytest.mark.parametrize("exposed", ["entry", "folder", "link", "owner"])
def test_an_entry_that_another_user_could_have_written_is_never_loaded(tmp_path, monkeypatch, exposed):
    (folder := tmp_path / "cache").mkdir(0o700)
    files = _CheckedFiles(folder, compiles)
    files.save("key", "machine code")
    (entry,) = folder.iterdir()
    assert (files.load("key"), entry.stat().st_mode & 0o777) == ("machine code", 0o600)
    if exposed == "link":
        entry.symlink_to(entry.rename(tmp_path / "elsewhere"))
    elif exposed == "owner" and os.getuid() == 0:
        os.chown(entry, 1234, -1)
    elif exposed == "owner":
        monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    else:
        (entry if exposed == "entry" else folder).chmod(0o770)
    assert files.load("key") is None


def test_a_shared_cache_gets_a_private_folder_and_an_open_one_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setenv("PPSD_CACHE_DIR", str(tmp_path))
    tmp_path.chmod(0o777)
    folder = jit.cache_folder.__wrapped__()
    assert (folder.parent, folder.stat().st_mode & 0o777) == (tmp_path, 0o700)
    folder.chmod(0o777)
    assert jit.cache_folder.__wrapped__().parent != tmp_path


def test_numba_still_has_the_private_names_that_we_use():
    cache = numba.njit(cache=True)(compiles)._cache
    assert {"_cache_file", "_impl", "_load_overload", "load_overload"} <= set(dir(cache))
    assert {"load", "save"} <= set(dir(cache._cache_file))
    assert callable(cache._impl.locator.ensure_cache_path)
    assert callable(global_compiler_lock._lock.acquire)
