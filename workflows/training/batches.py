"""Random crops of the examples, and what a network sees of them, all as tensors, so that a GPU waits for nothing.

The features are those of `ppsd_dask.solver.features`, and a test holds the two together.
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from ppsd_dask.solver.features import TO_RGB

_GRID = 16  # crops keep their place on it
_MATRICES = {"to rgb": TO_RGB.T, "from rgb": np.linalg.inv(TO_RGB).T}


@functools.cache
def _matrix(name: str, device: torch.device) -> torch.Tensor:
    return torch.tensor(_MATRICES[name], dtype=torch.float32, device=device)


def opponent(rgb: torch.Tensor) -> torch.Tensor:
    """Turn (..., 3) RGB into luma and two chromas around zero."""
    return rgb @ _matrix("from rgb", rgb.device)


def to_rgb(planes: torch.Tensor) -> torch.Tensor:
    return planes @ _matrix("to rgb", planes.device)


def _compress(values: torch.Tensor) -> torch.Tensor:
    return values * (1 + values.abs()).rsqrt()


def restoring_features(restored, decoded, hint, scales) -> torch.Tensor:
    """Return (N, H, W, 16) from (N, H, W, 3) RGB, the (N, H, W) hint and (N, 3) scales."""
    planes, gains, hint = opponent(restored), 4 / scales[:, None, None], hint[..., None]
    padded = functional.pad(planes.permute(0, 3, 1, 2), (1, 1, 1, 1), "replicate").permute(0, 2, 3, 1)
    around = (padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]) / 4
    room = torch.stack([restored.amin(-1), 255 - restored.amax(-1)], -1)
    return torch.cat(
        [
            (planes[..., :1] - 128) / 48,
            planes[..., 1:] / 48,
            _compress(opponent(decoded - restored) * gains),
            _compress((planes - around) * gains),
            1 / (1 + room * gains[..., :1]),
            hint,
            torch.ones_like(hint),
            torch.zeros_like(planes),
        ],
        -1,
    )


def detector_features(decoded: torch.Tensor) -> torch.Tensor:
    """Return (N, H / 2, W / 2, 16) from (N, H, W, 3) RGB, whose last row and column are taken to repeat."""
    planes = functional.pad(opponent(decoded).permute(0, 3, 1, 2), (0, 1, 0, 1), "replicate")
    across, down = planes[..., :-1, 1:] - planes[..., :-1, :-1], planes[..., 1:, :-1] - planes[..., :-1, :-1]
    differences = [
        *(functional.pixel_unshuffle(each[:, :1], 2) for each in (across, down)),
        *(4 * functional.avg_pool2d(each[:, 1:], 2) for each in (across, down)),
        4 * (across[:, 1:, 1::2, ::2] - across[:, 1:, ::2, ::2]),
    ]
    luma = planes[:, :1, :-1:2, :-1:2]
    channels = _compress(torch.cat(differences, 1)) / 2, luma / 64 - 2, torch.ones_like(luma)
    return torch.cat(channels, 1).permute(0, 2, 3, 1).contiguous()


@dataclass(frozen=True)
class Batch:
    """Crops of some examples, each perhaps mirrored or transposed. Without `random`, nothing is left to chance."""

    fields: dict[str, torch.Tensor]
    chosen: torch.Tensor
    side: int
    corners: torch.Tensor  # (2, N), in pixels
    flips: torch.Tensor  # (2, N)
    is_transposed: torch.Tensor
    random: torch.Generator | None

    def __getitem__(self, name: str) -> torch.Tensor:
        """Return a field that holds one value, or a few, for each example."""
        return self.fields[name][self.chosen]

    def crop(self, name: str) -> torch.Tensor:
        """Return a field that covers the example, by pixels or by cells."""
        values = self.fields[name]
        cell = self.fields["decoded"].shape[1] // values.shape[1]
        steps = torch.arange(self.side // cell, device=values.device)
        rows, columns = self.corners[..., None] // cell + torch.where(self.flips[..., None], steps.flip(0), steps)
        is_transposed = self.is_transposed[:, None, None]
        rows, columns = (
            torch.where(is_transposed, rows[:, None], rows[:, :, None]),
            torch.where(is_transposed, columns[:, :, None], columns[:, None]),
        )
        return values[self.chosen[:, None, None], rows, columns].float()

    @property
    def conditions(self) -> torch.Tensor:
        return self.fields["conditions"][self.chosen, self.is_transposed.long()]

    @property
    def steps(self) -> torch.Tensor:
        """(N, 64)"""
        return torch.where(self.is_transposed[:, None, None], self["steps"].mT, self["steps"]).flatten(1)

    def normal(self, *shape: int) -> torch.Tensor:
        """Return (N, *shape) of unit noise, or of zeros if nothing is left to chance."""
        shape, device = (len(self.chosen), *shape), self.chosen.device
        return (
            torch.randn(shape, generator=self.random, device=device)
            if self.random
            else torch.zeros(shape, device=device)
        )


class Examples:
    """All of a run's examples, in the memory of its device."""

    def __init__(self, shards: list[np.ndarray], device: torch.device) -> None:
        self.device, self.fields = device, {}
        for name in (name for name, (kind, _) in shards[0].dtype.fields.items() if kind.kind != "U"):
            parts = (torch.from_numpy(each[name].copy()) for each in shards)
            self.fields[name] = torch.cat([each.to(device) for each in parts])
        self.groups, families, layouts = (
            np.concatenate([each[name] for each in shards]) for name in ("group", "family", "layout")
        )
        facts = {
            # Other codecs predict from above and the left, or place their samples unevenly, so mirroring changes them.
            "may_mirror": np.isin(families, ("jpeg", "lossless")),
            "is_lossless": families == "lossless",
            "is_grey": layouts == "grey",
            "codes_luma": layouts != "rgb",
        }
        self.fields |= {name: torch.tensor(values, device=device) for name, values in facts.items()}
        self.side = self.fields["decoded"].shape[1]

    def __len__(self) -> int:
        return len(self.groups)

    def draw(self, count: int, side: int, random: torch.Generator) -> Batch:
        def below(end: int, *shape: int) -> torch.Tensor:
            return torch.randint(end, (*shape, count), generator=random, device=self.device)

        chosen, corners = below(len(self)), _GRID * below((self.side - side) // _GRID + 1, 2)
        flips = (below(2, 2) == 0) & self.fields["may_mirror"][chosen]
        return Batch(self.fields, chosen, side, corners, flips, below(3) == 0, random)

    def in_order(self, count: int) -> list[Batch]:
        """Return every example whole, in batches of `count`."""
        batches = []
        for chosen in torch.arange(len(self), device=self.device).split(count):
            zeros = torch.zeros(2, len(chosen), dtype=torch.long, device=self.device)
            batches.append(Batch(self.fields, chosen, self.side, zeros, zeros.bool(), zeros[0].bool(), None))
        return batches
