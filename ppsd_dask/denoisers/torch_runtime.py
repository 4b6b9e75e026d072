"""Run PyTorch weights with spandrel, which recognises their architecture and has its code."""

from pathlib import Path

import numpy as np
import safetensors.torch
import spandrel
import torch

from .runtimes import Runtime


def _read_tensors(path: Path) -> dict:
    """Read a file's tensors. spandrel's own reader also loads TorchScript, which is code."""
    if path.suffix.lower() == ".safetensors":
        return safetensors.torch.load_file(path)
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # its message advises running the file's code
        raise ValueError("it is damaged, or holds code and not just weights; save its state_dict() alone") from error


class TorchRuntime(Runtime):
    def __init__(self, path: Path, *, tries_gpu: bool, threads: int) -> None:
        tensors = spandrel.canonicalize_state_dict(_read_tensors(path))
        try:
            model = spandrel.ModelLoader().load_from_state_dict(tensors)
        except spandrel.UnsupportedModelError as error:
            raise ValueError("spandrel does not know its architecture; export it to ONNX") from error
        if not isinstance(model, spandrel.ImageModelDescriptor):
            raise ValueError("it fills in masked areas, and does not restore images")
        self.gpu = torch.cuda.get_device_name() if tries_gpu and torch.cuda.is_available() else None
        self.model, self.threads = model.to("cuda" if self.gpu else "cpu", torch.float32).eval(), threads
        self.channels, self.multiple = model.input_channels, model.size_requirements.multiple_of
        # For these, spandrel's call hides the noise level and fixes it at 15.
        self.takes_sigma = model.architecture.id == "DRUNet" or "FDnCNN" in model.tags

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        network, threads_of_host = self.model.model if self.takes_sigma else self.model, torch.get_num_threads()
        torch.set_num_threads(self.threads)
        try:
            with torch.inference_mode():
                return network(torch.from_numpy(batch).to(self.model.device)).cpu().numpy()
        except torch.OutOfMemoryError as error:
            raise MemoryError from error
        finally:
            torch.set_num_threads(threads_of_host)


RUNTIME = TorchRuntime
