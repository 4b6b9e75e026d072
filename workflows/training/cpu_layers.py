"""The product's Winograd convolutions with their gradients, which train several times as fast as PyTorch's on a CPU.

Tensors are (N, H, W, C). `tiles` is as `winograd.convolve` takes it, with CLEAR where a block is skipped.
"""

import numpy as np
import torch
from scipy import ndimage

from ppsd_dask.kernels import winograd
from ppsd_dask.kernels.jit import inlined, kernel
from ppsd_dask.kernels.simd import LANES, aligned_zeros, load, load_one, splat, store
from ppsd_dask.kernels.winograd import CLEAR, COMPUTE, load_across, spectrum, store_six, transform_columns

_GROUP = 24
_SCRATCH = aligned_zeros(72 * (_GROUP * 64 + LANES))
_FORWARD_SCRATCH = winograd.new_scratch(64)
_TO_SPECTRUM = torch.from_numpy(np.kron(winograd.WEIGHT_TRANSFORM, winograd.WEIGHT_TRANSFORM))  # (36, 9)


@inlined
def _spread(array, at, stride):
    """The transpose of the transform from a spectrum to four samples."""
    y0, y1 = load(array, at), load(array, at + stride)
    y2, y3 = load(array, at + 2 * stride), load(array, at + 3 * stride)
    a, b, c, d = y0 + y2, y1 + y3, y0 + 4 * y2, y1 + 4 * y3
    return y0, a + b, a - b, c + 2 * d, c - 2 * d, y3


@kernel
def _add_gradients(source, gradient, places, spectra, biases, scratch, spare):
    """`places` lists the tiles that count, as picture, row and column."""
    _, height, width, outputs = gradient.shape
    inputs = source.shape[3]
    stride = _GROUP * max(inputs, outputs) + LANES
    sums, following = 36 * stride, (-1, 0, 0)
    for start in range(0, len(places), _GROUP):
        count = min(_GROUP, len(places) - start)
        for number in range(count):
            picture, top, left = places[start + number, 0], 4 * places[start + number, 1], 4 * places[start + number, 2]
            transform_columns(source, height, picture, top, left, 2 if (picture, top, left) == following else 0, spare)
            following = picture, top, left + 4  # it shares two columns with this one
            for channel in range(0, inputs, LANES):
                for y in range(6):
                    row = spectrum(*load_across(spare, left, inputs, 6 * channel + y * LANES))
                    store_six(scratch, 6 * y * stride + number * inputs + channel, stride, row)
            for channel in range(0, outputs, LANES):
                to = sums + number * outputs + channel
                for y in range(4):
                    at = ((picture * height + top + y) * width + left) * outputs + channel
                    store_six(scratch, to + 6 * y * stride, stride, _spread(gradient, at, outputs))
                for x in range(6):
                    store_six(scratch, to + x * stride, 6 * stride, _spread(scratch, to + x * stride, 6 * stride))
                at = picture * outputs + channel
                store(biases, at, load(biases, at) + load(scratch, to + 7 * stride))  # frequency (1, 1) is the sum
        for frequency in range(36):
            for k in range(0, inputs, 4):
                for channel in range(0, outputs, LANES):
                    s0 = s1 = s2 = s3 = splat(0.0)
                    at, first = frequency * stride + k, sums + frequency * stride + channel
                    for number in range(count):
                        value = load(scratch, first + number * outputs)
                        s0 = s0 + value * load_one(scratch, at + number * inputs)
                        s1 = s1 + value * load_one(scratch, at + number * inputs + 1)
                        s2 = s2 + value * load_one(scratch, at + number * inputs + 2)
                        s3 = s3 + value * load_one(scratch, at + number * inputs + 3)
                    to = (frequency * inputs + k) * outputs + channel
                    store(spectra, to, load(spectra, to) + s0)
                    store(spectra, to + outputs, load(spectra, to + outputs) + s1)
                    store(spectra, to + 2 * outputs, load(spectra, to + 2 * outputs) + s2)
                    store(spectra, to + 3 * outputs, load(spectra, to + 3 * outputs) + s3)


def _array(tensor):
    return tensor.detach().contiguous().numpy()


def _convolve(source, weight, tiles, bias=None, ending=winograd.PLAIN, other=None):
    outputs, inputs = weight.shape[:2]
    spectra = (_TO_SPECTRUM @ weight.detach().permute(2, 3, 1, 0).reshape(9, -1)).view(36, inputs, outputs)
    out = torch.empty(*source.shape[:3], outputs)
    if ending == winograd.ADD_OTHER and (tiles != COMPUTE).any():
        out, tiles = other.detach().clone(), np.where(tiles == CLEAR, np.uint8(winograd.SKIP), tiles)
    bias = torch.zeros(len(source), outputs) if bias is None else bias
    arrays = *winograd.quantise(_array(spectra)), _array(bias), ending, _array(out if other is None else other)
    winograd.convolve(_array(source), *arrays, out.numpy(), tiles, 0, source.shape[1], _FORWARD_SCRATCH)
    return out


def _backwards(gradient, weight, tiles, ending=winograd.PLAIN, other=None):
    return _convolve(gradient, weight.flip(2, 3).transpose(0, 1), tiles, None, ending, other)


def _weight_gradients(source, gradient, tiles):
    inputs, outputs = source.shape[3], gradient.shape[3]
    spectra, biases = torch.zeros(36, inputs * outputs), torch.zeros(len(source), outputs)
    places, spare = np.ascontiguousarray(np.argwhere(tiles == COMPUTE)), winograd.new_spare(inputs)
    _add_gradients(_array(source), _array(gradient), places, spectra.numpy(), biases.numpy(), _SCRATCH, spare)
    return (_TO_SPECTRUM.T @ spectra).view(3, 3, inputs, outputs).permute(3, 2, 0, 1), biases


def _all_tiles(source):
    return np.full((len(source), source.shape[1] // 4, source.shape[2] // 4), COMPUTE, np.uint8)


class Convolution(torch.autograd.Function):
    """With a bias for each picture."""

    @staticmethod
    def forward(context, source, weight, bias):
        context.save_for_backward(source, weight)
        return _convolve(source, weight, _all_tiles(source), bias)

    @staticmethod
    def backward(context, gradient):
        (source, weight), gradient, tiles = context.saved_tensors, gradient.contiguous(), _all_tiles(gradient)
        earlier = _backwards(gradient, weight, tiles) if context.needs_input_grad[0] else None
        return earlier, *_weight_gradients(source, gradient, tiles)


class ResidualBlock(torch.autograd.Function):
    """source + second(relu(first(source))), where both convolutions give zero outside their tiles."""

    @staticmethod
    def forward(context, source, first, first_bias, second, second_bias, tiles):
        hidden = _convolve(source, first, tiles, first_bias, winograd.RECTIFY)
        context.save_for_backward(source, hidden, first, second)
        context.tiles = tiles
        return _convolve(hidden, second, tiles, second_bias, winograd.ADD_OTHER, source)

    @staticmethod
    def backward(context, gradient):
        (source, hidden, first, second), gradient, tiles = context.saved_tensors, gradient.contiguous(), context.tiles
        inner = _backwards(only_in(tiles, gradient), second, tiles, winograd.WHERE_OTHER_POSITIVE, hidden)
        # The first convolution also read the pixels around its tiles.
        nearby = ndimage.maximum_filter(tiles, (1, 3, 3))
        earlier = _backwards(inner, first, nearby, winograd.ADD_OTHER, gradient)
        return earlier, *_weight_gradients(source, inner, tiles), *_weight_gradients(hidden, gradient, tiles), None


def only_in(tiles, layer):
    if (tiles == COMPUTE).all():
        return layer
    return layer * torch.as_tensor((tiles == COMPUTE).repeat(4, 1).repeat(4, 2)[..., None]).to(layer)
