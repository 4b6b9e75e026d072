"""Where the paper's method keeps its Jacobian and its state: in memory, or in a Zarr checkpoint."""

import contextlib
import dataclasses
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import OutputError, printable, writing
from ...solver.admm import Iteration, State

VERSION = 2  # version 1 has a file for each chunk of the Jacobian, and is resumed as it is


class InMemory:
    """For jobs so short that nothing is worth keeping."""

    def jacobian(self, plane: int, iteration: int, shape: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[Any, Any]:
        """An array or its path, and its chunks if an earlier run began it."""
        return np.empty(shape, np.float32), None

    def load(self, plane: int) -> State | None:
        return None

    def save(self, plane: int, state: State) -> None:
        pass


class Checkpoint(InMemory):
    """A Zarr group with the arrays P/state-N, after N iterations of plane P, and P/jacobian-N for the next."""

    def __init__(self, folder: Path, fingerprint: str, needed: int) -> None:
        import zarr

        self.folder = folder
        run = {"version": VERSION, "fingerprint": fingerprint}
        with writing(folder):
            try:
                is_ours = zarr.open_group(folder, mode="r").attrs.asdict() in (run, run | {"version": 1})
            except (OSError, ValueError):
                is_ours = False
            if not is_ours:
                shutil.rmtree(folder, ignore_errors=True)
            folder.parent.mkdir(parents=True, exist_ok=True)
            held = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
            if needed > (room := shutil.disk_usage(folder.parent).free + held):
                raise OutputError(
                    f"{printable(folder.parent)}: {needed / 1e9:.2f} GB of scratch space is needed and "
                    f"{room / 1e9:.2f} GB is free; choose another folder with --scratch"
                )
            if not is_ours:
                zarr.create_group(folder, attributes=run)

    def jacobian(self, plane: int, iteration: int, shape: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[Any, Any]:
        from ..chunks import create_array, open_array

        path = str(self.folder / str(plane) / f"jacobian-{iteration}")
        with contextlib.suppress(OSError, ValueError):
            if (earlier := open_array(path)).shape == shape:
                return path, earlier.chunks
        # A shard holds all that one task makes, and no shard needs a folder of its own.
        shards = (-(-shape[0] // chunks[0]) * chunks[0], *chunks[1:])
        layout = {"chunks": chunks, "shards": shards, "chunk_key_encoding": {"name": "default", "separator": "."}}
        with writing(self.folder):
            create_array(path, compress=False, shape=shape, dtype="float32", fill_value=np.nan, **layout)
        return path, None

    def load(self, plane: int) -> State | None:
        from ..chunks import is_written, open_array

        for path in sorted(self.folder.glob(f"{plane}/state-*"), key=lambda path: -int(path.name[6:])):
            with contextlib.suppress(OSError, ValueError):
                array = open_array(str(path))
                if is_written(str(path), array, (slice(None),) * 3):
                    x, v, u = array[:]
                    return State(x, v, u, tuple(Iteration(**line) for line in array.attrs["history"]))
        return None

    def save(self, plane: int, state: State) -> None:
        from ..chunks import create_array

        path = self.folder / str(plane) / f"state-{state.done}"
        history = [dataclasses.asdict(line) for line in state.history]
        with writing(self.folder):
            layout = {"shape": (3, *state.x.shape), "chunks": (1, *(min(1024, side) for side in state.x.shape))}
            array = create_array(str(path), compress=False, dtype="float32", attributes={"history": history}, **layout)
            array[:] = np.array([state.x, state.v, state.u])
        for older in set(path.parent.iterdir()) - {path}:
            shutil.rmtree(older, ignore_errors=True)


@contextlib.contextmanager
def checkpoint(scratch: str | None, fingerprint: str | None, needed: int) -> Iterator[Checkpoint]:
    """It is removed after success, and after failure too unless a rerun could find and trust it."""
    if scratch and fingerprint:
        folder = Path(scratch).absolute() / f"ppsd-checkpoint-{fingerprint}.partial"
        yield Checkpoint(folder, fingerprint, needed)
        shutil.rmtree(folder, ignore_errors=True)
        return
    with writing(scratch or tempfile.gettempdir()):
        if scratch:
            Path(scratch).mkdir(parents=True, exist_ok=True)
        temporary = tempfile.TemporaryDirectory(".partial", "ppsd-", scratch, ignore_cleanup_errors=True)
    with temporary as private:
        yield Checkpoint(Path(private).absolute() / "checkpoint", "", needed)
