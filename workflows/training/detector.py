"""What the detector is taught: how much damage each cell has beyond its last coding, and of what kind."""

import numpy as np
import torch
from torch.nn import functional

from ppsd_dask.solver.features import CONDITIONS, PAST_CONDITIONS

from .batches import Batch, detector_features
from .model import Model, ungated

_BLOCKS = ungated(1, 1, 2, 2, 4, 4, 4, 4)  # of the half resolution that it starts from
_FALSE_ALARM_WEIGHT = 1.5


class Detector:
    network = "detector"

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def new_model(self) -> Model:
        return Model(_BLOCKS, CONDITIONS, 1 + PAST_CONDITIONS)

    def batch_shape(self, step: int) -> tuple[int, int]:
        """Return the count and side of crops. The smallest are the sample windows of a search."""
        return ((48, 64), (24, 96), (48, 64), (14, 128))[step % 4]

    def losses(self, model: Model, batch: Batch) -> torch.Tensor:
        found, damaged = model(detector_features(batch.crop("decoded")), batch.conditions), batch.crop("damaged")
        odds, past = found[..., 0], batch["past"][:, None, None].expand_as(found[..., 1:])
        presence = damaged * functional.softplus(-odds) + _FALSE_ALARM_WEIGHT * (1 - damaged) * functional.softplus(
            odds
        )
        miss = functional.smooth_l1_loss(found[..., 1:], past, beta=0.3, reduction="none")
        return (presence + 0.4 * damaged * (miss.sum(-1) + miss[..., 0])).mean((1, 2))

    def scores(self, losses: np.ndarray) -> np.ndarray:
        return losses
