"""What the detector is taught: which cells have a past that the last coding does not explain, and what past."""

import numpy as np
import torch
from torch.nn import functional

from ppsd_dask.solver.features import CONDITIONS, PAST_CONDITIONS, detector_features

from .examples import CELL, setting_in
from .model import Model

_SCALES = (1, 1, 2, 2, 4, 4, 4, 4)  # of the half resolution that it starts from
_FALSE_ALARM_WEIGHT = 2.0


def _crop(example: np.ndarray, side: int, random: np.random.Generator | None):
    room = (example["decoded"].shape[-1] - side) // 16 + 1
    top, left = random.integers(room, size=2) * 16 if random else (0, 0)
    pixels, setting = example["decoded"][:, top : top + side, left : left + side], setting_in(example)
    damaged = example["damaged"][top // CELL : (top + side) // CELL, left // CELL : (left + side) // CELL]
    if random and setting.family in ("jpeg", "lossless"):
        mirror = np.s_[..., :: random.choice([1, -1]), :: random.choice([1, -1])]
        pixels, damaged = pixels[mirror], damaged[mirror]
    if random and random.random() < 0.3:
        pixels, damaged, setting = pixels.swapaxes(1, 2), damaged.T, setting.transposed()
    return np.pad(pixels, ((0, 0), (0, 1), (0, 1)), mode="edge"), damaged, setting.conditions(), example["past"]


class Detector:
    network = "detector"

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def new_model(self) -> Model:
        return Model(tuple((scale, 0) for scale in _SCALES), CONDITIONS, 1 + PAST_CONDITIONS)

    def batch_shape(self, step: int) -> tuple[int, int]:
        return (8, 128) if step % 4 == 3 else (16, 96)

    def losses(self, model: Model, examples: list, side: int, random: np.random.Generator | None) -> torch.Tensor:
        parts = zip(*(_crop(each, side, random) for each in examples), strict=True)
        pixels, *others = (np.array(each, np.float32) for each in parts)
        seen, damaged, conditions, past = (
            torch.as_tensor(each, device=self.device) for each in (detector_features(pixels), *others)
        )
        found = model(seen, conditions)
        weights = damaged + _FALSE_ALARM_WEIGHT * (1 - damaged)
        presence = functional.binary_cross_entropy_with_logits(found[..., 0], damaged, weights, reduction="none")
        miss = functional.smooth_l1_loss(
            found[..., 1:], past[:, None, None].expand_as(found[..., 1:]), beta=0.3, reduction="none"
        )
        return (presence + 0.4 * damaged * miss.sum(-1)).mean((1, 2))

    def summary(self, losses: np.ndarray, examples: np.ndarray) -> dict[str, float]:
        is_clean = ~examples["damaged"].any(axis=(1, 2))
        return {"loss": losses.mean(), "clean": losses[is_clean].mean(), "damaged": losses[~is_clean].mean()}
