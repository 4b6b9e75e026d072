"""Load a user's network with ONNX Runtime or spandrel, and call it from many threads."""

import contextlib
import functools
import hashlib
import importlib
import os
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import PpsdError, SettingsError, printable, reason

# By a file's suffix: the module that runs it, and the extra that installs what that module needs.
_RUNTIMES = {
    ".onnx": (".onnx_runtime", "onnx"),
    **dict.fromkeys((".pth", ".pt", ".safetensors"), (".torch_runtime", "torch")),
}
_EXTERNAL_DATA = re.compile(rb"\n\x08location\x12([\x01-\x7f])")  # in ONNX's encoding, before a file's name
_BATCH_PIXELS = 2**21
_loading = threading.Lock()


class Runtime(ABC):
    """A network on one device. It raises ValueError for a file that it cannot use."""

    channels: int  # of an image
    takes_sigma: bool  # as one more channel of a batch
    size: tuple[int | None, int | None] = (None, None)  # the only height and width that it takes
    multiple: int = 1  # of the sides that it takes, as far as its file tells
    takes_batches: bool = True
    gpu: str | None = None  # the name of the GPU that it runs on

    @abstractmethod
    def __init__(self, path: Path, *, tries_gpu: bool, threads: int) -> None: ...

    @abstractmethod
    def __call__(self, batch: np.ndarray) -> np.ndarray:
        """Map (N, C, H, W) float32 in 0..1 to the same. Raise MemoryError if the device has too little."""


@dataclass(eq=False)
class _Request:
    image: np.ndarray
    result: np.ndarray | None = None


class SharedRuntime:
    """Lets all threads of a process use one runtime.

    A GPU, or a runtime with threads of its own, is served by one thread while the others decode and write. On a GPU,
    that thread joins the waiting images of one shape into a batch.
    """

    def __init__(self, runtime: Runtime, threads: int) -> None:
        self.runtime = runtime
        self._server = ThreadPoolExecutor(1, "ppsd-model") if runtime.gpu or threads > 1 else None
        self._waiting: list[_Request] = []
        self._batch_pixels = _BATCH_PIXELS if runtime.gpu and runtime.takes_batches else 0

    def map(self, images: list[np.ndarray]) -> list[np.ndarray]:
        """Return the network's result for each (C, H, W) image."""
        if self._server is None:
            return [self.runtime(each[None])[0] for each in images]
        requests = [_Request(each) for each in images]
        self._waiting.extend(requests)
        try:
            return list(self._server.map(self._serve, requests))
        finally:
            for each in requests:
                self._waiting.remove(each)

    def _serve(self, request: _Request) -> np.ndarray:
        shape, pixels = request.image.shape, request.image[0].size
        while request.result is None:
            others = [each for each in self._waiting.copy() if each is not request and each.result is None]
            alike = [each for each in others if each.image.shape == shape]
            batch = [request, *alike][: max(1, self._batch_pixels // pixels)]
            try:
                results = self.runtime(np.stack([each.image for each in batch]))
            except MemoryError:
                if len(batch) == 1:
                    raise
                self._batch_pixels = len(batch) // 2 * pixels
            else:
                for each, result in zip(batch, results, strict=True):
                    each.result = result
        return request.result


def is_model_file(name: str) -> bool:
    """Return True if a name has the suffix of a network that one of the runtimes reads."""
    return Path(name).suffix.lower() in _RUNTIMES


@contextlib.contextmanager
def blamed_on(path: str, what: str, kind: type[PpsdError] = SettingsError) -> Iterator[None]:
    """Turn whatever a runtime raises into one line that names the model's file."""
    try:
        yield
    except PpsdError:
        raise
    except MemoryError as error:
        raise kind(f"{printable(path)}: {what}: out of memory; give a smaller --tile") from error
    except Exception as error:  # each runtime has exceptions of its own
        raise kind(f"{printable(path)}: {what}: {printable(reason(error))[:300]}") from error


def file_digest(path: str) -> str:
    """Return a digest of a model's file, and of the files beside it in which an ONNX model keeps its weights."""
    with blamed_on(path, "cannot be read"):
        if not is_model_file(path):
            raise ValueError(f"a model's name ends in one of {', '.join(_RUNTIMES)}")
        content = Path(path).read_bytes()
        digest = hashlib.sha256(content)
        names = {content[each.end() : each.end() + each[1][0]] for each in _EXTERNAL_DATA.finditer(content)}
        for name in sorted(map(os.fsdecode, names)):
            if not (weights := Path(path).with_name(name)).is_file():
                raise ValueError(f"its weights are in {name}, which is not beside it")
            digest.update(weights.read_bytes())
    return digest.hexdigest()[:16]


@functools.lru_cache(8)
def _load(path: str, digest: str, tries_gpu: bool, threads: int, _process: int) -> SharedRuntime:
    if file_digest(path) != digest:
        raise SettingsError(f"{printable(path)}: this is not the model that the run began with")
    module, extra = _RUNTIMES[Path(path).suffix.lower()]
    with blamed_on(path, f'needs pip install "ppsd-dask[{extra}]", as its runtime does not load'):
        runtime_class = importlib.import_module(module, __package__).RUNTIME
    with blamed_on(path, "cannot be used as a model"):
        return SharedRuntime(runtime_class(Path(path), tries_gpu=tries_gpu, threads=threads), threads)


def load_runtime(path: str, digest: str, device: str, threads: int) -> SharedRuntime:
    """Load a network once in each process. A forked child loads its own, since it inherits no threads."""
    with _loading:
        shared = _load(path, digest, device != "cpu", threads, os.getpid())
    if device == "cuda" and not shared.runtime.gpu:
        needed = "onnxruntime-gpu" if path.lower().endswith(".onnx") else "a CUDA build of PyTorch"
        raise SettingsError(f"--device cuda: no GPU can be used here; it takes an NVIDIA GPU, its driver and {needed}")
    return shared
