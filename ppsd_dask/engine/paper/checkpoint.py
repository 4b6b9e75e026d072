"""Where the paper's method keeps its Jacobian and its state: in memory, or in a Zarr checkpoint."""

import contextlib
import dataclasses
import os
import re
import shutil
import struct
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from ...errors import OutputError, printable, writing
from ...solver.admm import Iteration, State
from ...storage.atomic import PRIVATE, read_json
from ...storage.ownership import claim, working_name

VERSION = 2  # version 1 has a file for each chunk of the Jacobian, and is resumed as it is
_ARRAY = re.compile(r"(?:state|point|jacobian)-\d+")
_CHECKSUM, _ENTRY = 4, 16  # bytes. A shard ends in each chunk's offset and length, and their checksum

Stored = np.ndarray | str  # an array, or the path of a Zarr array


class InMemory:
    """Keeps the Jacobian in memory and saves no state, for jobs so short that nothing is worth keeping."""

    def point(self, plane: int, state: State) -> Stored:
        """Store and return the image around which the codec is probed."""
        return state.x

    def jacobian(
        self, plane: int, iteration: int, shape: tuple[int, ...], chunks: tuple[int, ...]
    ) -> tuple[Stored, Any]:
        """Return the array for a Jacobian, and its chunk shape if an earlier run began it."""
        return np.empty(shape, np.float32), None

    def load(self, plane: int) -> State | None:
        return None

    def save(self, plane: int, state: State) -> None:
        pass

    def remove(self) -> None:
        pass


def _is_checkpoint(fingerprint: str, folder: str) -> bool:
    attributes = (read_json(f"{folder}/zarr.json") or {}).get("attributes")
    return attributes in [{"version": version, "fingerprint": fingerprint} for version in (1, VERSION)]


def _remove(arrays: Iterable[Path]) -> None:
    for each in arrays:
        shutil.rmtree(each, ignore_errors=True)


class Checkpoint(InMemory):
    """A Zarr group. P/state-N is plane P after N iterations; P/point-N and P/jacobian-N serve the next one."""

    def __init__(self, folder: Path, fingerprint: str, needed: int) -> None:
        import zarr

        self.folder = folder
        # Removing thousands of files takes seconds, for which no worker should wait.
        self._sweeper = ThreadPoolExecutor(1, "ppsd-sweeper")
        with writing(folder):
            is_begun = claim(str(folder), partial(_is_checkpoint, fingerprint)).state is not None
            folder.parent.mkdir(parents=True, exist_ok=True)
            held = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
            if needed > (room := shutil.disk_usage(folder.parent).free + held):
                raise OutputError(
                    f"{printable(folder.parent)}: {needed / 1e9:.2f} GB of scratch space is needed and "
                    f"{room / 1e9:.2f} GB is free; choose another folder with --scratch"
                )
            if not is_begun:
                folder.mkdir(PRIVATE)
                zarr.create_group(folder, attributes={"version": VERSION, "fingerprint": fingerprint})

    def _arrays(self, plane: int | str) -> list[Path]:
        return [path for path in self.folder.glob(f"{plane}/*") if _ARRAY.fullmatch(path.name)]

    def _write(self, path: Path, planes: np.ndarray, **attributes: Any) -> None:
        from ..chunks import create_array

        layout = {"shape": planes.shape, "chunks": (1, *(min(1024, side) for side in planes.shape[1:]))}
        with writing(self.folder):
            create_array(str(path), compress=False, dtype="float32", attributes=attributes, **layout)[:] = planes

    def point(self, plane: int, state: State) -> Stored:
        # As a future it would tie every task to the worker that holds it, until others steal them.
        self._write(path := self.folder / str(plane) / f"point-{state.done}", state.x[None])
        return str(path)

    def jacobian(
        self, plane: int, iteration: int, shape: tuple[int, ...], chunks: tuple[int, ...]
    ) -> tuple[Stored, Any]:
        from ..chunks import create_array, open_array

        path = str(self.folder / str(plane) / f"jacobian-{iteration}")
        with contextlib.suppress(OSError, ValueError):
            if (earlier := open_array(path)).shape == shape:
                return path, earlier.chunks
        # A shard holds some columns of all blocks, and no shard needs a folder of its own.
        shards = (-(-shape[0] // chunks[0]) * chunks[0], *chunks[1:])
        layout = {"chunks": chunks, "shards": shards, "chunk_key_encoding": {"name": "default", "separator": "."}}
        with writing(self.folder):
            create_array(path, compress=False, shape=shape, dtype="float32", fill_value=np.nan, **layout)
        return path, None

    def load(self, plane: int) -> State | None:
        from ..chunks import is_written, open_array

        states = [path for path in self._arrays(plane) if path.name.startswith("state-")]
        for path in sorted(states, key=lambda path: -int(path.name.removeprefix("state-"))):
            with contextlib.suppress(OSError, ValueError):
                array = open_array(str(path))
                if is_written(str(path), array, (slice(None),) * 3):
                    x, v, u = array[:]
                    return State(x, v, u, tuple(Iteration(**line) for line in array.attrs["history"]))
        return None

    def save(self, plane: int, state: State) -> None:
        path = self.folder / str(plane) / f"state-{state.done}"
        history = [dataclasses.asdict(line) for line in state.history]
        self._write(path, np.array([state.x, state.v, state.u]), history=history)
        older = [each for each in self._arrays(plane) if int(each.name.partition("-")[2]) < state.done]
        self._sweeper.submit(_remove, older)

    def close(self) -> None:
        self._sweeper.shutdown()

    def remove(self) -> None:
        """Remove the checkpoint, but for what someone else has put into it. The proof that it is ours goes last."""
        self.close()
        arrays = self._arrays("[0-9]*")
        _remove(arrays)
        with contextlib.suppress(OSError):
            for plane in {each.parent for each in arrays}:
                plane.rmdir()
            if [each.name for each in self.folder.iterdir()] == ["zarr.json"]:
                (self.folder / "zarr.json").unlink()
                self.folder.rmdir()


def checkpoint_folder(scratch: str, fingerprint: str) -> Path:
    """Return where in `scratch` the checkpoint with this fingerprint belongs."""
    usual = Path(scratch).absolute() / f"ppsd-checkpoint-{fingerprint}.partial"
    return Path(working_name(usual.as_posix(), partial(_is_checkpoint, fingerprint)))


def _sound_chunk(shard: str, number: int, count: int, size: int) -> bytes | None:
    try:
        with open(shard, "rb", buffering=0) as file:  # noqa: PTH123  Thousands of Paths would take a tenth of a second.
            file.seek(-_CHECKSUM - _ENTRY * (count - number), os.SEEK_END)
            file.seek(*struct.unpack("<Q", file.read(8)))
            data, checksum = file.read(size), file.read(_CHECKSUM)
    except (OSError, OverflowError):
        return None
    return data if checksum == struct.pack("<I", google_crc32c.value(data)) and len(data) == size else None


def read_group(folder: str, array: Any, group: slice) -> np.ndarray:
    """Return `array[group]` for one chunk's blocks of a Jacobian, with NaN for what is missing or damaged.

    It reads one chunk from each shard. Zarr would spend a millisecond on each, which rivals the solve.
    """
    from ..chunks import chunk_files

    if not array.shards:  # a checkpoint of version 1
        return array[group]
    blocks, columns, _ = array.chunks
    number, count = group.start // blocks, array.shards[0] // blocks
    names = list(chunk_files(array, (group, slice(None), slice(None))))
    found = np.empty((blocks, len(names), columns * array.shape[2]), np.float32)
    for part, name in zip(found.swapaxes(0, 1), names, strict=True):
        data = _sound_chunk(f"{folder}/{name}", number, count, part.nbytes)
        part[:] = np.frombuffer(data, "<f4").reshape(part.shape) if data else np.nan
    return found.reshape(blocks, -1, array.shape[2])[: group.stop - group.start, : array.shape[1]]
