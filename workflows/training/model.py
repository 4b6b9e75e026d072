"""The network of `ppsd_dask.denoisers.network`, in PyTorch. The two share the names and shapes of their weights."""

import functools

import numpy as np
import scipy.fft
import torch
from torch.nn import functional

from ppsd_dask.denoisers.network import CELL, tile_tasks
from ppsd_dask.kernels.winograd import CLEAR
from ppsd_dask.solver.dct_cells import FREQUENCY, moved, varying_facts
from ppsd_dask.solver.features import CHANNELS

from .cpu_layers import Convolution, ResidualBlock

Blocks = tuple[tuple[int, float], ...]  # each one's scale (1 is full resolution, 2 half, 4 a quarter) and its gate

_OUTPUTS = 16  # the kernels' least; the first few are used


def ungated(*scales: int) -> Blocks:
    return tuple((scale, 0) for scale in scales)


@functools.cache
def _dct_and_frequencies(device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    dct = np.kron(*[scipy.fft.dct(np.eye(8), norm="ortho", axis=0)] * 2)
    return tuple(torch.tensor(each, dtype=torch.float32, device=device) for each in (dct, FREQUENCY.ravel()))


def block_dct(planes):
    """(N, H, W) to (N, H / 8, W / 8, 64)."""
    count, height, width = planes.shape
    blocks = planes.reshape(count, height // 8, 8, width // 8, 8).transpose(2, 3)
    return blocks.flatten(3) @ _dct_and_frequencies(planes.device)[0].T


def _inverse_block_dct(coefficients):
    count, rows, columns, _ = coefficients.shape
    blocks = (coefficients @ _dct_and_frequencies(coefficients.device)[0]).reshape(count, rows, columns, 8, 8)
    return blocks.transpose(2, 3).reshape(count, 8 * rows, 8 * columns)


def _convolve(source, weight, bias):
    if source.device.type == "cpu":
        return Convolution.apply(source, weight, bias)
    return plain_convolve(source, weight, bias)


def plain_convolve(source, weight, bias):
    return functional.conv2d(source.permute(0, 3, 1, 2), weight, padding=1).permute(0, 2, 3, 1) + bias[:, None, None]


def plain_block(source, first, first_bias, second, second_bias, is_active):
    """`is_active` is 1 or 0 for each pixel, or None for all."""
    hidden = plain_convolve(source, first, first_bias).relu()
    if is_active is None:
        return source + plain_convolve(hidden, second, second_bias)
    return source.addcmul(plain_convolve(hidden * is_active, second, second_bias), is_active)


def _block(source, layers, salience, gate, scale):
    if source.device.type == "cpu":
        cells = (len(source), *(side * scale // CELL for side in source.shape[1:3]))
        is_active = (salience >= gate).numpy() if gate else np.ones(cells, bool)
        return ResidualBlock.apply(source, *layers, tile_tasks(is_active, scale, CLEAR))
    if not gate:
        return plain_block(source, *layers, None)
    is_active = functional.interpolate((salience >= gate)[:, None].to(source.dtype), source.shape[1:3])
    return plain_block(source, *layers, is_active[:, 0, ..., None])


class Model(torch.nn.Module):
    def __init__(
        self, blocks: Blocks, conditions: int, outputs: int, *, width: int = 32, has_cells: bool = False
    ) -> None:
        super().__init__()
        (self.scales, self.gates), layers = zip(*blocks, strict=True), 2 * len(blocks)
        filters = torch.randn(layers, width, width, 3, 3) / (9 * width) ** 0.5
        filters[1::2] *= 0.3
        shapes = {
            "head": torch.randn(width, CHANNELS, 3, 3) / (9 * CHANNELS) ** 0.5,
            "blocks": filters,
            "tail": torch.zeros(outputs, width, 3, 3),
            "places": torch.zeros(16, 16, width),
            "block_places": torch.randn(8, 8, width) * 0.1,
            "conditions": torch.randn(conditions, 48) * 0.5,
            "biases": torch.zeros(48, layers + 1, width),
        }
        if has_cells:
            shapes |= {"cell_in": torch.randn(9, 16) * 0.2, "cell_out": torch.zeros(17, 2)}
        for name, value in shapes.items():
            self.register_parameter(name, torch.nn.Parameter(value))

    def forward(self, features, conditions, salience=None):
        """From (N, H, W, 16), with sides in multiples of 16, to outputs at the resolution of the last block."""
        count, height, width, _ = features.shape
        dtype = torch.bfloat16 if features.is_cuda else torch.float32
        biases = torch.einsum("nk,klc->lnc", torch.tanh(conditions @ self.conditions), self.biases * 0.25)
        places = (self.places + self.block_places.repeat(2, 2, 1)).repeat(height // 16, width // 16, 1)
        biases, weights, skipped = biases.to(dtype).unbind(), self.blocks.to(dtype).unbind(), []
        x = _convolve(features.to(dtype), self.head.to(dtype), biases[-1]) + places.to(dtype)
        for number, scale in enumerate(self.scales):
            while 2 ** len(skipped) < scale:
                small = functional.avg_pool2d(x.permute(0, 3, 1, 2), 2).permute(0, 2, 3, 1)
                skipped.append((x, small))
                x = small
            while 2 ** len(skipped) > scale:
                large, small = skipped.pop()
                pairs = large.reshape(count, small.shape[1], 2, small.shape[2], 2, -1)
                x = (pairs + (x - small)[:, :, None, :, None]).view(large.shape)
            first, second = 2 * number, 2 * number + 1
            layers = weights[first], biases[first], weights[second], biases[second]
            x = _block(x, layers, salience, self.gates[number], scale)
        tail = functional.pad(self.tail, (0, 0, 0, 0, 0, 0, 0, _OUTPUTS - len(self.tail))).to(dtype)
        return _convolve(x, tail, x.new_zeros(count, _OUTPUTS))[..., : len(self.tail)].float() * 0.25

    def weigh_in_cells(self, change, start, indices, steps, activity):
        """`ppsd_dask.solver.dct_cells`, for a (N, H, W) change to the luma `start`."""
        per_half_step = 2 / steps[:, None, None]
        place = block_dct(start - 128) * per_half_step - 2 * indices
        move = block_dct(change) * per_half_step
        is_coded = indices != 0
        side = torch.where(is_coded, indices.sign(), place.sign())
        outwards, push, rarity = varying_facts.py_func(place, move, side, indices)
        facts = torch.broadcast_tensors(
            outwards,
            push,
            is_coded.float(),
            rarity,
            steps[:, None, None].log() - 3,
            activity[..., None],
            _dct_and_frequencies(move.device)[1],
            (place.abs() + 0.01).log() / 2 + 1,
        )
        with torch.autocast("cuda", torch.bfloat16, enabled=move.is_cuda):
            hidden = functional.linear(torch.stack(facts, -1), self.cell_in[:-1].T, self.cell_in[-1]).relu()
            # A GPU multiplies by eight columns much faster than by two.
            last = functional.pad(self.cell_out, (0, 6))
            gain, pull = functional.linear(hidden, last[:-1].T, last[-1])[..., :2].float().unbind(-1)
        new = moved.py_func(place, move, side, is_coded.float(), gain, pull)
        return _inverse_block_dct((new.clamp(-1, 1) - place) / per_half_step)
