"""What a restoring network is taught: its error on a batch of crops."""

import numpy as np
import torch
from torch.nn import functional

from ppsd_dask.denoisers.weights import NETWORKS, Weights
from ppsd_dask.solver.features import CONDITIONS, PAST_CONDITIONS

from .batches import Batch, opponent, restoring_features, to_rgb
from .examples import FIXED_POINT
from .model import Blocks, Model, block_dct, ungated

# Each network's channels, and each block's scale and gate. A block at full resolution costs four of those at half, so
# its gate is higher.
SHAPES: dict[str, tuple[int, Blocks]] = {
    "jpeg": (32, ((1, 18), (1, 24), (2, 0), (2, 2), (2, 2), (2, 0), (1, 20), (1, 14))),
    "jpeg-low": (16, ungated(1, 2, 2, 2, 2, 1)),
    "jpeg-high": (48, ungated(1, 1, 2, 2, 2, 2, 2, 2, 1, 1)),
    "other": (32, ungated(1, 1, 2, 2, 2, 2, 1, 1)),
    "other-low": (16, ungated(1, 2, 2, 2, 2, 1)),
    "blind": (48, ungated(1, 2, 2, 4, 4, 4, 2, 2, 1)),  # enlarged blocks need a wider view
    "texture": (16, ungated(2, 2, 4, 4, 2, 2, 1)),
}
_GATE_JITTER = 0.3  # so that gates can be moved after training
# Nine tenths of the truth cannot be foreseen, and are noise to learn from. A teacher's result has none of that.
_TRUTH_SHARE = 0.1
_DOUBTS = (0.17, 0.15, 0.35)  # of the past's conditions: the detector's estimate is off, and more so the user's
_MARGIN = 0.75  # levels beyond pure black and white, at which the network is taught to aim
ERROR_FLOOR = 0.1  # about what rounding to 8 bits adds


def scales_of(low_steps: torch.Tensor) -> torch.Tensor:
    """Return `Setting.scales` as (N, 3)."""
    luma, chroma = (low_steps**0.6).unbind(1)
    return torch.stack([luma, 0.6 * chroma, 0.6 * chroma], 1)


def in_use(batch: Batch, change: torch.Tensor) -> torch.Tensor:
    """Return a change to luma and chroma, without the chroma of grey examples."""
    return torch.cat([change[..., :1], change[..., 1:] * ~batch["is_grey"][:, None, None, None]], -1)


class Restoring:
    def __init__(self, network: str, device: torch.device, teacher: Weights | None = None) -> None:
        self.network, self.kind, self.device = network, NETWORKS[network], device
        self.teacher = None
        if teacher:
            self.teacher = self._model(teacher.width, tuple(zip(teacher.scales, teacher.gates, strict=True))).to(device)
            self.teacher.load_state_dict({name: torch.tensor(each) for name, each in teacher.arrays.items()})

    def _model(self, width: int, blocks: Blocks) -> Model:
        conditions = CONDITIONS + PAST_CONDITIONS if self.kind == "blind" else CONDITIONS
        return Model(blocks, conditions, 3, width=width, has_cells=self.kind == "jpeg")

    def new_model(self) -> Model:
        return self._model(*SHAPES[self.network])

    def batch_shape(self, step: int) -> tuple[int, int]:
        """Return the count and side of crops. Small crops are varied; a few large ones teach what lies beyond them."""
        if self.kind == "blind":
            return (4, 128) if step % 4 == 3 else (7, 96)
        return (5, 112) if step % 4 == 3 else (14, 64)

    def _change(self, model: Model, batch: Batch, start: torch.Tensor, decoded: torch.Tensor) -> torch.Tensor:
        """Return what the model adds to each crop's start, as (N, H, W, 3) RGB."""
        conditions, low_steps, hint = batch.conditions, batch["low_steps"], torch.zeros_like(start[..., 0])
        if self.kind == "blind":
            doubts = torch.stack([each * batch.normal() for each in _DOUBTS], 1) * (0.4 * batch.normal(1)).exp()
            past = batch["past"] + doubts
            past[:, 1] *= batch.normal() < 1.3  # a scaling may be missed
            past[:, 2] = past[:, 2].clamp(-1, 1)
            conditions, low_steps = torch.cat([conditions, past], 1), low_steps.hypot((past[:, :1] + 3).exp())
        if self.kind == "jpeg":
            steps = batch.steps
            indices = torch.round(block_dct(opponent(decoded)[..., 0] - 128) / steps[:, None, None])
            busy = (indices[..., 1:] != 0).sum(-1).log1p() - 1.5
            hint = functional.interpolate(busy[:, None], scale_factor=8)[:, 0]
        scales, salience = scales_of(low_steps), batch.crop("salience") * (_GATE_JITTER * batch.normal(1, 1)).exp()
        change = model(restoring_features(start, decoded, hint, scales), conditions, salience)
        change = in_use(batch, change * scales[:, None, None])
        if self.kind == "jpeg":
            weighed = model.weigh_in_cells(change[..., 0], opponent(start)[..., 0], indices, steps, busy)
            luma = torch.where(batch["codes_luma"][:, None, None], weighed, change[..., 0])
            change = torch.cat([luma[..., None], change[..., 1:]], -1)
        return to_rgb(change)

    def losses(self, model: Model, batch: Batch) -> torch.Tensor:
        """Return each crop's squared error over that of its example's start: else low qualities drown the rest."""
        truth, start, decoded = (
            batch.crop("truth"),
            *(batch.crop(name) / FIXED_POINT for name in ("restored", "decoded")),
        )
        # Pure black and white can only be moved one way, so slight doubts would speckle a clean page.
        outwards = ((truth == 255) & (start > 254.5)).float() - ((truth == 0) & (start < 0.5)).float()
        if batch.random and self.teacher:
            with torch.no_grad():
                taught = start + self._change(self.teacher, batch, start, decoded)
            truth = torch.lerp(taught.clamp(0, 255), truth, _TRUTH_SHARE)
        target = truth + _MARGIN * outwards if batch.random else truth
        miss = start + self._change(model, batch, start, decoded) - target
        # Results are clipped, so going beyond a true black or white is no error.
        miss = torch.where(((target >= 255) & (miss > 0)) | ((target <= 0) & (miss < 0)), 0, miss)
        error = miss.square().mean((1, 2, 3))
        if batch.random:  # harm counts twice, so that an unsure network does less
            error = error + (error - (truth - start).square().mean((1, 2, 3))).relu()
        return (error + ERROR_FLOOR) / (batch["error"] + ERROR_FLOOR)

    def scores(self, losses: np.ndarray) -> np.ndarray:
        """Return each example's gain over its start, in dB."""
        return -10 * np.log10(losses)
