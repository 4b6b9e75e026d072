"""Run an ONNX file with ONNX Runtime."""

import contextlib
import sys
from pathlib import Path

import numpy as np
import onnxruntime

from .runtimes import Runtime

_CUDA, _CPU = "CUDAExecutionProvider", "CPUExecutionProvider"
_TYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16, "tensor(double)": np.float64}
_OUT_OF_MEMORY = ("failed to allocate", "out of memory", "alloc_failed", "bad_alloc")  # it has no exception for that
_FATAL = 4  # a log level; lesser faults are raised as well, and told in one line


def _fixed(side: int | str | None) -> int | None:
    return side if isinstance(side, int) else None


class OnnxRuntime(Runtime):
    """The first input and output are images, with channels first or last. Sigma is a further channel or input."""

    def __init__(self, path: Path, *, tries_gpu: bool, threads: int) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, _FATAL
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        # A pattern would be planned and kept for each size of image, so memory would grow over a dataset.
        options.enable_mem_pattern = False
        providers: list = [_CPU]
        with contextlib.redirect_stdout(sys.stderr):  # it prints why CUDA failed, where a result may be piped
            if tries_gpu and _CUDA in onnxruntime.get_available_providers():
                onnxruntime.preload_dlls()
                # The default is to time every algorithm anew for each size of image.
                providers.insert(0, (_CUDA, {"cudnn_conv_algo_search": "HEURISTIC"}))
            self.session = onnxruntime.InferenceSession(str(path), options, providers)
        self.session.disable_fallback()  # or a fault on the GPU would move the rest of the run to the CPU
        self.gpu = "CUDA" if _CUDA in self.session.get_providers() else None

        self.inputs = self.session.get_inputs()
        if len(self.inputs) not in (1, 2) or len(self.inputs[0].shape) != 4:
            raise ValueError("it must take a batch of images, and at most a noise level beside it")
        if any(each.type not in _TYPES for each in self.inputs):
            raise ValueError("it must take floating-point values from 0 to 1")
        shape = self.inputs[0].shape
        self.is_channels_last = shape[3] in range(1, 5) and shape[1] not in range(1, 5)
        channels, height, width = (shape[3], *shape[1:3]) if self.is_channels_last else shape[1:]
        self.takes_sigma = len(self.inputs) == 2 or channels in (2, 4)
        self.channels = channels - 1 if channels in (2, 4) else _fixed(channels) or 3
        self.size = _fixed(height), _fixed(width)
        self.takes_batches = all(each.shape and not _fixed(each.shape[0]) for each in self.inputs)

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        arrays = np.split(batch, [self.channels], axis=1) if len(self.inputs) == 2 else [batch]
        if self.is_channels_last:
            arrays = [np.moveaxis(each, 1, 3) for each in arrays]
        if len(arrays) == 2:
            # Sigma comes as a map, of which the input may want one value for each image, or just one.
            sides = self.inputs[1].shape
            arrays[1] = arrays[1][(*(slice(_fixed(side)) for side in sides), *[0] * (4 - len(sides)))]
        feed = {
            each.name: np.asarray(array, _TYPES[each.type], order="C")
            for each, array in zip(self.inputs, arrays, strict=True)
        }
        try:
            result = self.session.run(None, feed)[0]
        except Exception as error:
            if any(words in str(error).lower() for words in _OUT_OF_MEMORY):
                raise MemoryError from error
            raise
        return np.asarray(np.moveaxis(result, -1, 1) if self.is_channels_last else result, np.float32)


RUNTIME = OnnxRuntime
