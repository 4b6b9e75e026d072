"""What a restoring network is taught: batches of crops, and its error on them."""

from dataclasses import replace

import numpy as np
import torch

from ppsd_dask.denoisers.weights import NETWORKS, Weights
from ppsd_dask.solver.correction import View
from ppsd_dask.solver.detail import Cells
from ppsd_dask.solver.features import (
    CONDITIONS,
    PAST_CONDITIONS,
    TO_RGB,
    Features,
    Past,
    Setting,
    activity,
    luma_of,
    opponent,
)

from .examples import FIXED_POINT, setting_in
from .model import Blocks, Model, block_dct

# Each block's scale and gate. One at full resolution costs four of those at half, so its gate is higher.
_BLOCKS = {
    "jpeg": ((1, 18), (1, 24), (2, 0), (2, 2), (2, 2), (2, 0), (1, 20), (1, 14)),
    "jpeg-high": tuple((scale, 0) for scale in (1, 1, 2, 2, 2, 2, 2, 2, 1, 1)),
    "other": tuple((scale, 0) for scale in (1, 1, 2, 2, 2, 2, 1, 1)),
    "blind": tuple((scale, 0) for scale in (1, 2, 2, 4, 4, 4, 2, 2, 1)),  # enlarged blocks need a wider view
}
_WIDTHS = {"jpeg": 32, "jpeg-high": 48, "other": 32, "blind": 48}
_GATE_JITTER = 0.3  # so that gates can be moved after training
# Nine tenths of the truth cannot be foreseen, and are noise to learn from. A teacher's result has none of that.
_TRUTH_SHARE = 0.1
_DOUBTS = (0.15, 0.12, 0.3)
_MARGIN = 0.75  # levels beyond pure black and white, at which the network is taught to aim
_ERROR_FLOOR = 0.1  # about what rounding to 8 bits adds


def _crop(example: np.ndarray, side: int, random: np.random.Generator | None) -> tuple[np.ndarray, Setting]:
    """The truth, the restored and the decoded picture as (3, 3, side, side), cut on the grid of 16."""
    room = (example["truth"].shape[-1] - side) // 16 + 1
    top, left = random.integers(room, size=2) * 16 if random else (0, 0)
    window = np.s_[:, top : top + side, left : left + side]
    pictures = np.array([example[name][window] for name in ("truth", "restored", "decoded")], np.float32)
    pictures[1:] /= FIXED_POINT
    setting = setting_in(example)
    if "past" in example.dtype.names:
        # The detector's estimate is off, and more so the user's.
        doubt = random.normal(0, _DOUBTS) * random.choice([1, 1, 1, 2.5]) if random else 0
        setting = replace(setting, past=Past.from_conditions(*(example["past"] + doubt)))
    if random and setting.family in ("jpeg", "lossless"):
        pictures = pictures[..., :: random.choice([1, -1]), :: random.choice([1, -1])]
    # Other codecs predict from above and the left, or place their samples unevenly: mirrored, they are not alike.
    if random and random.random() < 0.25:
        pictures, setting = pictures.swapaxes(2, 3), setting.transposed()
    return pictures, setting


class Restoring:
    def __init__(self, network: str, device: torch.device, teacher: Weights | None = None) -> None:
        self.network, self.kind, self.device = network, NETWORKS[network], device
        self.teacher = None
        if teacher:
            self.teacher = self._model(tuple(zip(teacher.scales, teacher.gates, strict=True)), teacher.width).to(device)
            self.teacher.load_state_dict({name: torch.tensor(each) for name, each in teacher.arrays.items()})

    def _model(self, blocks: Blocks, width: int) -> Model:
        conditions = CONDITIONS + PAST_CONDITIONS if self.kind == "blind" else CONDITIONS
        return Model(blocks, conditions, 3, width=width, has_cells=self.kind == "jpeg")

    def new_model(self) -> Model:
        return self._model(_BLOCKS[self.network], _WIDTHS[self.network])

    def batch_shape(self, step: int) -> tuple[int, int]:
        """Crops and their side. Small crops are varied; a few large ones teach what lies beyond them."""
        if self.kind == "blind":
            return (5, 96) if step % 4 == 3 else (10, 64)
        return (9, 80) if step % 4 == 3 else (24, 48)

    def _tensor(self, values) -> torch.Tensor:
        return torch.as_tensor(np.ascontiguousarray(values, np.float32), device=self.device)

    def _change(self, model: Model, pictures: np.ndarray, settings: list[Setting], jitter=1.0) -> torch.Tensor:
        """What the model adds to each crop's start, as (N, 3, H, W) RGB. `jitter` multiplies the cells' salience."""
        scales, side = np.array([each.scales() for each in settings]), pictures.shape[-1]
        hints = np.zeros((len(pictures), side, side), np.float32)
        if self.kind == "jpeg":
            start, decoded = self._tensor(luma_of(pictures[:, 1:])).unbind(1)
            steps = self._tensor([each.steps[0].ravel() for each in settings])
            indices = torch.round(block_dct(decoded - 128) / steps[:, None, None])
            busy = activity(indices.cpu().numpy())
            hints = busy.repeat(8, 1).repeat(8, 2)
        parts = zip(pictures[:, 1], pictures[:, 2], hints, scales, strict=True)
        seen = np.array([Features(*each).rows(0, side) for each in parts])
        in_use = [(1, 0, 0) if each.layout == "grey" else (1, 1, 1) for each in settings]
        planes = (each[: sum(used)] for each, used in zip(opponent(pictures[:, 2]), in_use, strict=True))
        salience = np.array([Cells(each).salience for each in planes]) if any(model.gates) else 0
        change = model(self._tensor(seen), self._tensor([each.conditions() for each in settings]), salience * jitter)
        change = change * self._tensor(scales * in_use)[:, None, None]
        if self.kind == "jpeg":
            weighed = model.weigh_in_cells(change[..., 0], start, indices, steps, self._tensor(busy))
            codes_luma = self._tensor([each.layout != "rgb" for each in settings]).bool()[:, None, None]
            change = torch.cat([torch.where(codes_luma, weighed, change[..., 0])[..., None], change[..., 1:]], -1)
        return (change @ self._tensor(TO_RGB.T)).permute(0, 3, 1, 2)

    @torch.no_grad()
    def _taught(self, pictures: np.ndarray, settings: list[Setting], random: np.random.Generator) -> torch.Tensor:
        """The teacher's change, in a view of its own: over many steps, the pupil learns the mean of the views."""
        flips = (random.random(2) < 0.5) & (self.kind == "jpeg")
        view = View(*flips, transposes=random.random() < 0.5)
        seen = [each.transposed() for each in settings] if view.transposes else settings
        change = self._change(self.teacher, np.ascontiguousarray(view.of(pictures)), seen)
        return self._tensor(view.undo(change.cpu().numpy()))

    def losses(self, model: Model, examples: list, side: int, random: np.random.Generator | None) -> torch.Tensor:
        """Each crop's squared error over that of its picture's start: else low qualities drown the rest."""
        crops, settings = zip(*(_crop(each, side, random) for each in examples), strict=True)
        pictures = np.array(crops)
        jitter = np.exp(random.normal(0, _GATE_JITTER, (len(pictures), 1, 1))) if random else 1
        truth, start = self._tensor(pictures[:, 0]), self._tensor(pictures[:, 1])
        # Pure black and white can only be moved one way, so slight doubts would speckle a clean page.
        outwards = ((truth == 255) & (start > 254.5)).float() - ((truth == 0) & (start < 0.5)).float()
        if random and self.teacher:
            truth = torch.lerp((start + self._taught(pictures, settings, random)).clamp(0, 255), truth, _TRUTH_SHARE)
        target = truth + _MARGIN * outwards if random else truth
        miss = start + self._change(model, pictures, settings, jitter) - target
        # Results are clipped, so going beyond a true black or white is no error.
        miss = torch.where(((target >= 255) & (miss > 0)) | ((target <= 0) & (miss < 0)), 0, miss)
        error = miss.square().mean((1, 2, 3))
        if random:  # harm counts twice, so that an unsure network does less; four times costs a tenth of the gain
            error = error + (error - (truth - start).square().mean((1, 2, 3))).relu()
        return (error + _ERROR_FLOOR) / (self._tensor([each["error"] for each in examples]) + _ERROR_FLOOR)

    def summary(self, losses: np.ndarray, examples: np.ndarray) -> dict[str, float]:
        """The mean gain in dB over the start, by codec and by layout."""
        gains = -10 * np.log10(losses)
        groups = {name: examples[key] == name for key in ("family", "layout") for name in np.unique(examples[key])}
        return {"mean": gains.mean(), "median": np.median(gains), "worst": gains.min()} | {
            str(name): gains[chosen].mean() for name, chosen in groups.items()
        }
