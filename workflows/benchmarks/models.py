"""Measure what ppsd makes of other people's networks: their quality, speed and memory. Needs the onnx extra.

`--only gpu` checks and times the CUDA path instead. It needs the torch extra and a GPU, and no data.
"""

import argparse
import dataclasses
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

import numpy as np
import onnx
import onnxruntime

import ppsd_dask as ppsd
from ppsd_dask.cli import tune_process
from ppsd_dask.denoisers.models import Model
from ppsd_dask.geometry import Box

from ..data import DATA, image_paths, read_image
from ..datasets import mosaic, write_slide
from ..markdown import print_table, row
from ..pictures import saved
from .measure import PPSD, cpu_seconds, run, wall_seconds

DNCNN, FDNCNN = DATA / "models" / "dncnn3-grey.onnx", DATA / "models" / "fdncnn-colour.onnx"
_HEADER = "", "measured", "target", ""


def _mean(rows: list[dict], key: str) -> float:
    return fmean(each[key] for each in rows)


def quality(_: Path) -> list:
    def dncnn(tile: int) -> float:
        return _mean(ppsd.evaluate(image_paths("classic5"), "jpeg:quality=10", [], models=[DNCNN], tile=tile), "psnr")

    crops = [read_image(path, "RGB")[128:384, 128:384] for path in image_paths("score")[::8]]
    whole, ours, theirs = (
        dncnn(1024),
        *(ppsd.evaluate(crops, "jpeg:quality=20", "classic", denoiser=each) for each in ("native", FDNCNN)),
    )
    print(f"BM3D in the loop gains {_mean(ours, 'gain'):.2f} dB on the same colour crops.")
    return [
        row("DnCNN-3 on Classic5 at quality 10, dB", whole, ">=", 29.40),
        row("its change in tiles of 96, dB", abs(whole - dncnn(96)), "<=", 0.01),
        row("FDnCNN in the loop on colour crops at quality 20: gain, dB", _mean(theirs, "gain"), ">=", 0),
    ]


def speed(folder: Path) -> list:
    """Compare the whole command with the bare runtime, which is timed before and after it, by CPU time."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session, image = onnxruntime.InferenceSession(DNCNN, options), mosaic(3024, 4032)
    feed = {session.get_inputs()[0].name: image[None, None, :1024, :1024, 1] / np.float32(255)}

    def bare() -> float:
        return cpu_seconds(session.run, None, feed) * image[..., 0].size / 1024**2

    (folder / "small.jpg").write_bytes(saved(image[:256, :256], "JPEG", quality=40))
    (folder / "large.jpg").write_bytes(saved(image, "JPEG", quality=40))
    restore = *PPSD, "restore", "--model", DNCNN, "--device", "cpu", "--workers", 1
    run(*restore, folder / "small.jpg")  # compiling is not part of it
    before, command, after = bare(), run(*restore, folder / "large.jpg"), bare()
    print(f"The bare runtime: {before:.0f} and {after:.0f} s. The command: {command.cpu:.0f} s, {command.peak:.0f} MB.")
    return [
        row("12-megapixel colour JPEG to PNG: share of the bare rate", fmean([before, after]) / command.cpu, ">=", 0.85)
    ]


def _write_small_network(path: Path) -> Path:
    """Write an RGB network with a hidden layer of 32 channels, which would take 13 GB at 100 megapixels."""
    random, helper, shape = np.random.default_rng(0), onnx.helper, ["n", 3, "h", "w"]
    weights = {"in": random.normal(0, 0.1, (32, 3, 3, 3)), "out": random.normal(0, 0.001, (3, 32, 3, 3))}
    nodes = [
        helper.make_node("Conv", ["x", "in"], ["wide"], pads=[1] * 4),
        helper.make_node("Conv", ["wide", "out"], ["change"], pads=[1] * 4),
        helper.make_node("Add", ["x", "change"], ["y"]),
    ]
    ends = ([helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)] for name in "xy")
    constants = [onnx.numpy_helper.from_array(each.astype(np.float32), name) for name, each in weights.items()]
    graph = helper.make_graph(nodes, "small", *ends, constants)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)
    return path


def memory(folder: Path) -> list:
    restore = *PPSD, "restore", "--model", _write_small_network(folder / "small.onnx"), "--workers", 2
    small, large = (
        run(*restore, write_slide(folder / f"{side}.tif", side, side), "-o", folder / f"{side}.zarr").peak
        for side in (3584, 10240)
    )
    print(f"Peak memory: {small:.0f} MB at 13 megapixels, and {large:.0f} MB at 105.")
    return [row("peak memory at 105 megapixels, over that at 13", large / small, "<=", 1.2)]


def _check_gpu(model: Model, images: np.ndarray) -> list:
    """Compare the GPU's results with the CPU's, and with its own when it has no room for a whole batch."""
    import torch

    def apply(model: Model, image: np.ndarray) -> np.ndarray:
        return model.apply(image, Box.around(image.shape[1:]))

    corner = images[0, :, :96, :96]
    on_gpu = dataclasses.replace(model, device="cuda", threads=3)  # its own copy, whose batches stay small
    from_cpu = np.abs(apply(on_gpu, corner) - apply(model, corner)).max()
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    alone = [apply(on_gpu, each) for each in images]
    torch.cuda.set_per_process_memory_fraction(1.5 * torch.cuda.max_memory_reserved() / torch.cuda.mem_get_info()[1])
    with ThreadPoolExecutor(len(images)) as pool:
        crowded = list(pool.map(apply, [on_gpu] * len(images), images))
    torch.cuda.set_per_process_memory_fraction(1.0)
    return [
        row("largest difference from the CPU, levels", from_cpu, "<=", 0.5),
        row("times that a batch did not fit", torch.cuda.memory_stats()["num_ooms"], ">=", 1),
        row("largest difference after halving it, levels", np.abs(np.subtract(alone, crowded)).max(), "<=", 0.5),
    ]


def gpu(folder: Path, count: int = 256, side: int = 512, large: tuple[int, int] = (3024, 4032)) -> list:
    """Run an FBCNN of the published size, with random weights, beside bare PyTorch on decoded images."""
    import torch
    from spandrel.architectures.FBCNN import FBCNN

    torch.manual_seed(0)
    torch.save((network := FBCNN().eval()).state_dict(), path := folder / "fbcnn.pth")
    network.cuda()
    photo = mosaic(*large)
    crops = np.array(np.split(mosaic(8 * side, side), 8))
    print(f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}")
    print_table(_HEADER, _check_gpu(Model.open(path), np.moveaxis(crops, 3, 1).astype(np.float32)))

    @torch.inference_mode()
    def bare(batch: np.ndarray, times: int) -> None:
        for _ in range(times):
            result = network(torch.from_numpy(batch).cuda().permute(0, 3, 1, 2).contiguous() / 255)[0]
            (255 * result.clamp(0, 1)).byte().cpu()

    def files(name: str) -> None:
        summary = ppsd.restore_files(folder / name, tempfile.mkdtemp(dir=folder) + "/", model=path, device="cuda")
        if summary.failed:
            raise SystemExit(str(summary.failed))

    cases = {"small": (crops, count // len(crops)), "large": (photo[None].copy(), 4)}
    for name, (batch, times) in cases.items():
        (folder / name).mkdir()
        for number, data in enumerate([saved(each, "JPEG", quality=40) for each in batch] * times):
            (folder / name / f"{number}.jpg").write_bytes(data)
        # The faster of two runs, since the first also compiles and loads.
        theirs, ours = (
            times * batch[..., 0].size / 1e6 / min(wall_seconds(*call), wall_seconds(*call))
            for call in ((bare, batch, times), (files, name))
        )
        print(
            f"{times * len(batch)} JPEGs of {batch.shape[2]}x{batch.shape[1]} to PNG: {ours:.1f} megapixels a second."
            f" Bare PyTorch, without files: {theirs:.1f}. Share: {ours / theirs:.2f}.",
            flush=True,
        )
    return []


def main() -> None:
    parts = {each.__name__: each for each in (quality, speed, memory, gpu)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    tune_process()
    with tempfile.TemporaryDirectory() as folder:
        for part in [parts[only]] if only else (quality, speed, memory):
            if rows := part(Path(folder)):
                print_table(_HEADER, rows)


if __name__ == "__main__":
    main()
