"""Small networks for tests to bring."""

import importlib
import os

import numpy as np
import pytest


def runtime(name):
    return importlib.import_module(name) if os.getenv("PPSD_REQUIRE_PROGRAMS") else pytest.importorskip(name)


def onnx_file(path, nodes, shape=("n", 1, "h", "w"), *, sigma_shape=None, is_half=False, external=None, **constants):
    """Each node is (operator, inputs, output, attributes). They lead from x, and perhaps sigma, to y."""
    onnx = runtime("onnx")
    runtime("onnxruntime")
    helper, kind = onnx.helper, onnx.TensorProto.FLOAT16 if is_half else onnx.TensorProto.FLOAT
    shapes = {"x": shape} | ({} if sigma_shape is None else {"sigma": sigma_shape})
    graph = helper.make_graph(
        [helper.make_node(name, inputs.split(), [output], **options) for name, inputs, output, options in nodes],
        "test",
        [helper.make_tensor_value_info(name, kind, each) for name, each in shapes.items()],
        [helper.make_tensor_value_info("y", kind, None)],
        [onnx.numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    onnx.save(model, path, save_as_external_data=bool(external), location=external, size_threshold=0)
    return str(path)


def _blur(source, target, radius):
    """Mirrors nothing at the border, so that a cut shows."""
    window = {"kernel_shape": [2 * radius + 1] * 2, "pads": [radius] * 4, "count_include_pad": 1}
    return "AveragePool", source, target, window


def blur(path="blur.onnx", channels=1, radius=1, size=("h", "w"), **options):
    return onnx_file(path, [_blur("x", "y", radius)], ("n", channels, *size), **options)


def soften(path="soften.onnx", channels=1):
    """Goes half way to a blur, which gains on a coarse JPEG."""
    nodes = [("AveragePool", "x", "smooth", {"kernel_shape": [3, 3], "pads": [1] * 4}), ("Mean", "x smooth", "y", {})]
    return onnx_file(path, nodes, ("n", channels, "h", "w"))


def brighten(path="brighten.onnx", channels=1, by=0.0, **options):
    return onnx_file(path, [("Add", "x by", "y", {})], ("n", channels, "h", "w"), by=np.float32(by), **options)


def pooling(path="pooling.onnx", size=("h", "w")):
    """Mixes in the mean of its whole input, so that pieces differ all over."""
    nodes = [("GlobalAveragePool", "x", "mean", {}), ("Mean", "x mean", "y", {})]
    return onnx_file(path, nodes, ("n", 1, *size))


def u_net(path="u.onnx", multiple=16):
    """Fails unless the sides are multiples of a number."""
    nodes = [
        ("AveragePool", "x", "small", {"kernel_shape": [multiple] * 2, "strides": [multiple] * 2}),
        ("Resize", "small none scales", "large", {}),
        ("Mean", "x large", "y", {}),
    ]
    return onnx_file(path, nodes, none=np.zeros(0, np.float32), scales=np.float32([1, 1, multiple, multiple]))


def denoiser(path="denoiser.onnx", channels=1, sigma_shape=None):
    """Moves by 10 sigma towards a blur. Sigma is its last channel, or else an input of this shape."""
    nodes = [("Identity", "x", "image", {})]
    if sigma_shape is None:
        nodes = [("Gather", "x colours", "image", {"axis": 1}), ("Gather", "x last", "sigma", {"axis": 1})]
    nodes += [
        ("AveragePool", "image", "smooth", {"kernel_shape": [3, 3], "pads": [1] * 4}),
        ("Sub", "smooth image", "way", {}),
        ("Mul", "sigma ten", "share", {}),
        ("Mul", "way share", "move", {}),
        ("Add", "image move", "y", {}),
    ]
    constants = {"ten": np.float32(10), "colours": np.arange(channels), "last": [channels]}
    shape = "n", channels + (sigma_shape is None), "h", "w"
    return onnx_file(path, nodes, shape, sigma_shape=sigma_shape, **constants)
