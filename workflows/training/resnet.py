"""ResNet-18 and ResNet-50 as plain functions of timm's weights, which come from Hugging Face and never ship.

timm itself needs torchvision, whose builds do not load beside every PyTorch.
"""

from pathlib import Path

import torch
from torch.nn import functional

_MEAN, _DEVIATION = (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)


def normalised(rgb: torch.Tensor) -> torch.Tensor:
    """Turn (N, H, W, 3) in 0..255 into what a model of ImageNet takes."""
    channels = [(each - mean) / size for each, mean, size in zip(rgb.unbind(-1), _MEAN, _DEVIATION, strict=True)]
    return torch.stack(channels, -1).permute(0, 3, 1, 2)


class ResNet:
    def __init__(self, model: str, device: torch.device) -> None:
        """`model` is a name on Hugging Face, or a file that was fetched from there."""
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        stored = load_file(model if Path(model).is_file() else hf_hub_download(model, "model.safetensors"))
        stored, self.layers = {name: each.float() for name, each in stored.items()}, {}
        self.dtype = torch.bfloat16 if device.type == "cuda" else torch.float32
        for name in (name.removesuffix(".weight") for name, each in stored.items() if each.ndim == 4):
            norm = name.replace("conv", "bn").replace("downsample.0", "downsample.1")
            gain = stored[f"{norm}.weight"] * (stored[f"{norm}.running_var"] + 1e-5).rsqrt()
            weight = (stored[f"{name}.weight"] * gain[:, None, None, None]).contiguous(
                memory_format=torch.channels_last
            )
            bias = stored[f"{norm}.bias"] - stored[f"{norm}.running_mean"] * gain
            self.layers[name] = weight.to(device, self.dtype), bias.to(device, self.dtype)
        self.classifier = stored["fc.weight"].to(device), stored["fc.bias"].to(device)

    def _convolve(self, x: torch.Tensor, name: str, stride: int = 1) -> torch.Tensor:
        weight, bias = self.layers[name]
        return functional.conv2d(x, weight, bias, stride, weight.shape[-1] // 2)

    def _block(self, x: torch.Tensor, name: str, stride: int) -> torch.Tensor:
        if f"{name}.conv3" in self.layers:
            hidden = self._convolve(self._convolve(x, f"{name}.conv1").relu(), f"{name}.conv2", stride).relu()
            change = self._convolve(hidden, f"{name}.conv3")
        else:
            change = self._convolve(self._convolve(x, f"{name}.conv1", stride).relu(), f"{name}.conv2")
        shortcut = f"{name}.downsample.0"
        return (change + (self._convolve(x, shortcut, stride) if shortcut in self.layers else x)).relu()

    def features(self, rgb: torch.Tensor) -> list[torch.Tensor]:
        """Return the outputs of the stem and the four stages."""
        found = [self._convolve(normalised(rgb).to(self.dtype), "conv1", 2).relu()]
        x = functional.max_pool2d(found[0], 3, 2, 1)
        for stage in range(1, 5):
            for number in range(
                sum(name.startswith(f"layer{stage}") and name.endswith("conv1") for name in self.layers)
            ):
                x = self._block(x, f"layer{stage}.{number}", 2 if stage > 1 and number == 0 else 1)
            found.append(x)
        return found

    def logits(self, rgb: torch.Tensor) -> torch.Tensor:
        return functional.linear(self.features(rgb)[-1].float().mean((2, 3)), *self.classifier)
