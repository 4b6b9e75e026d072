"""The product's Winograd convolutions with their gradients, which train several times as fast as PyTorch's on a CPU.

Tensors are (N, H, W, C).
"""

import numpy as np
import torch

from ppsd_dask.kernels import winograd
from ppsd_dask.kernels.jit import inlined, kernel
from ppsd_dask.kernels.simd import LANES, aligned_zeros, load, load_one, splat, store
from ppsd_dask.kernels.winograd import store_six, transform_tile

_GROUP = 24
_SCRATCH = aligned_zeros(72 * (_GROUP * 64 + LANES))
_TO_SPECTRUM = torch.from_numpy(np.kron(winograd.WEIGHT_TRANSFORM, winograd.WEIGHT_TRANSFORM))  # (36, 9)


@inlined
def _spread(array, at, stride):
    """The transpose of the transform from a spectrum to four samples."""
    y0, y1 = load(array, at), load(array, at + stride)
    y2, y3 = load(array, at + 2 * stride), load(array, at + 3 * stride)
    a, b, c, d = y0 + y2, y1 + y3, y0 + 4 * y2, y1 + 4 * y3
    return y0, a + b, a - b, c + 2 * d, c - 2 * d, y3


@kernel
def _add_gradients(source, gradient, spectra, biases, scratch):
    pictures, height, width, outputs = gradient.shape
    inputs, columns = source.shape[3], width // 4
    each, stride = height // 4 * columns, _GROUP * max(inputs, outputs) + LANES
    sums = 36 * stride
    for start in range(0, pictures * each, _GROUP):
        count = min(_GROUP, pictures * each - start)
        for number in range(count):
            picture, place = divmod(start + number, each)
            top, left = place // columns * 4, place % columns * 4
            transform_tile(source, height, picture, top, left, scratch, number * inputs, stride)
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
                    at, row = frequency * stride + k, sums + frequency * stride + channel
                    for number in range(count):
                        value = load(scratch, row + number * outputs)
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


def _convolve(source, weight, bias=None, ending=winograd.PLAIN, other=None):
    outputs, inputs = weight.shape[:2]
    spectra = (_TO_SPECTRUM @ weight.detach().permute(2, 3, 1, 0).reshape(9, -1)).view(36, inputs, outputs)
    out, height = torch.empty(*source.shape[:3], outputs), source.shape[1]
    bias = torch.zeros(len(source), outputs) if bias is None else bias
    arrays = _array(source), _array(spectra), _array(bias), ending, _array(out if other is None else other)
    winograd.convolve(*arrays, out.numpy(), height, 0, height, _SCRATCH)
    return out


def _backwards(gradient, weight, ending=winograd.PLAIN, other=None):
    return _convolve(gradient, weight.flip(2, 3).transpose(0, 1), None, ending, other)


def _weight_gradients(source, gradient):
    inputs, outputs = source.shape[3], gradient.shape[3]
    spectra, biases = torch.zeros(36, inputs * outputs), torch.zeros(len(source), outputs)
    _add_gradients(_array(source), _array(gradient), spectra.numpy(), biases.numpy(), _SCRATCH)
    return (_TO_SPECTRUM.T @ spectra).view(3, 3, inputs, outputs).permute(3, 2, 0, 1), biases


class Convolution(torch.autograd.Function):
    """With a bias for each picture."""

    @staticmethod
    def forward(context, source, weight, bias):
        context.save_for_backward(source, weight)
        return _convolve(source, weight, bias)

    @staticmethod
    def backward(context, gradient):
        (source, weight), gradient = context.saved_tensors, gradient.contiguous()
        earlier = _backwards(gradient, weight) if context.needs_input_grad[0] else None
        return earlier, *_weight_gradients(source, gradient)


class ResidualBlock(torch.autograd.Function):
    """source + second(relu(first(source)))"""

    @staticmethod
    def forward(context, source, first, first_bias, second, second_bias):
        hidden = _convolve(source, first, first_bias, winograd.RECTIFY)
        context.save_for_backward(source, hidden, first, second)
        return _convolve(hidden, second, second_bias, winograd.ADD_OTHER, source)

    @staticmethod
    def backward(context, gradient):
        (source, hidden, first, second), gradient = context.saved_tensors, gradient.contiguous()
        inner = _backwards(gradient, second, winograd.WHERE_OTHER_POSITIVE, hidden)
        earlier = _backwards(inner, first, winograd.ADD_OTHER, gradient)
        return earlier, *_weight_gradients(source, inner), *_weight_gradients(hidden, gradient)
