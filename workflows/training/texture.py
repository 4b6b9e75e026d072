"""What the texture network is taught: to bring a ResNet's features nearer to the original's, for little error."""

import numpy as np
import torch
from torch.nn import functional

from ppsd_dask.solver.features import CONDITIONS

from .batches import Batch, opponent, restoring_features, to_rgb
from .examples import FIXED_POINT
from .model import Model, block_dct
from .resnet import ResNet
from .restoring import ERROR_FLOOR, SHAPES, in_use, scales_of

FEATURES_FROM = "timm/resnet18.a1_in1k"
# Beside the squared error, whose weight is 1. They spend about a quarter of a decibel.
_FEATURE_WEIGHT, _SPECTRUM_WEIGHT = 5.0, 0.25
_POOLED = 1.5  # the weight of the features' local means, which ask for the right texture but not the same one
_DRAWN_WEIGHT = 12.0
_LEAST_DISTANCE = 3e-4


def _distances(found: list[torch.Tensor], wanted: list[torch.Tensor]) -> torch.Tensor:
    """Return (N, 2): between unit-length features position by position, and between their means over quarters."""
    exact, pooled = [], []
    for ours, theirs in zip(found[1:], wanted[1:], strict=True):
        difference = functional.normalize(ours.float(), dim=1) - functional.normalize(theirs.float(), dim=1)
        exact.append(difference.square().sum(1).mean((1, 2)))
        pooled.append(functional.adaptive_avg_pool2d(difference, 2).square().sum(1).mean((1, 2)))
    return torch.stack([sum(exact), sum(pooled)], 1)


def _local_spectra(rgb: torch.Tensor) -> torch.Tensor:
    """Return the log amplitude of luma at each frequency in each 32x32 area, off the codec's block grid."""
    energy = block_dct(opponent(rgb)[:, 3:-5, 5:-3, 0]).square().permute(0, 3, 1, 2)
    return (functional.avg_pool2d(energy, 4, 2) + 1).log() / 2


class Texture:
    network = "texture"

    def __init__(self, device: torch.device, features_from: str = FEATURES_FROM) -> None:
        self.device, self.resnet = device, ResNet(features_from, device)

    def new_model(self) -> Model:
        width, blocks = SHAPES["texture"]
        return Model(blocks, CONDITIONS, 3, width=width)

    def batch_shape(self, step: int) -> tuple[int, int]:
        return 4, 96

    def losses(self, model: Model, batch: Batch) -> torch.Tensor:
        truth, start, decoded = (
            batch.crop("truth"),
            *(batch.crop(name) / FIXED_POINT for name in ("restored", "decoded")),
        )
        random = batch.random or torch.Generator(self.device).manual_seed(0)
        noise, scales = (
            torch.randn(start.shape[:3], generator=random, device=self.device),
            scales_of(batch["low_steps"]),
        )
        change = model(restoring_features(start, decoded, noise, scales), batch.conditions)
        change = to_rgb(in_use(batch, change * scales[:, None, None]))
        result, own_error = (start + change).clamp(0, 255), batch["error"] + ERROR_FLOOR
        # The codec's blocks must not always lie on the ResNet's own grid.
        top, left = (
            (0, 0) if batch.random is None else np.random.default_rng(random.initial_seed()).integers(16, size=2)
        )
        window = np.s_[:, top : top + batch.side - 16, left : left + batch.side - 16]
        with torch.no_grad():
            wanted = self.resnet.features(truth[window])
            before = _distances(self.resnet.features(start[window]), wanted)
        after = _distances(self.resnet.features(result[window]), wanted)
        exact, pooled = ((after + _LEAST_DISTANCE) / (before + _LEAST_DISTANCE)).log().unbind(1)
        spectra = (_local_spectra(result) - _local_spectra(truth)).square().mean((1, 2, 3))
        error = ((result - truth).square() - (start - truth).square()).mean((1, 2, 3)) / own_error
        photo = (
            error
            + _FEATURE_WEIGHT * (exact + _POOLED * pooled) / (1 + _POOLED)
            + _SPECTRUM_WEIGHT * (spectra + 0.02).log()
        )
        drawn = _DRAWN_WEIGHT * (change.square().mean((1, 2, 3)) / own_error.clamp(max=10))
        return torch.where(batch["is_drawn"], drawn, photo)

    def scores(self, losses: np.ndarray) -> np.ndarray:
        return losses
