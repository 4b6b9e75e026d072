"""Users' networks, on arrays."""

import dataclasses
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ppsd_dask.denoisers.models import Model
from ppsd_dask.denoisers.runtimes import Runtime, SharedRuntime
from ppsd_dask.errors import PpsdError, SettingsError
from ppsd_dask.geometry import Box, Grid, tiles
from tests.denoisers import networks
from tests.support import photo, wait_for
from workflows.data import read_image
from workflows.pictures import decoded, saved


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(*shape):
    return np.random.default_rng(0).uniform(0, 255, shape).astype(np.float32)


def by_tiles(model, image, side):
    """As the engine does it: each tile sees only its window."""
    result, whole = np.empty_like(image), Box.around(image.shape[1:])
    for box in tiles(whole.shape, side):
        window = box.grown(model.halo, Grid((model.period,) * 2)).clipped(whole)
        inside = box.relative_to(window)
        result[:, *box.slices] = model.apply(image[:, *window.slices], inside)[:, *inside.slices]
    return result


@pytest.mark.parametrize(("radius", "reach"), [(1, 1), (9, 9), (20, 20), (70, None)])
def test_reach_is_measured_up_to_the_cap(radius, reach):
    assert Model.open(networks.blur(radius=radius)).reach == reach


def test_pooling_over_the_whole_input_is_beyond_the_cap():
    assert Model.open(networks.pooling()).reach is None


@given(st.integers(1, 150), st.integers(1, 150), st.integers(32, 100), st.sampled_from([("h", "w"), (48, 64)]))
def test_tiles_and_pieces_give_what_the_whole_image_would(height, width, side, size):
    model, image = Model.open(networks.blur(radius=3, size=size)), noise(1, height, width)
    # A small or fixed input is filled by mirroring at the bottom and right, which the last pixels see.
    expected = ndimage.uniform_filter(image, (1, 7, 7), mode="constant")
    assert np.allclose(by_tiles(model, image, side)[:, :-3, :-3], expected[:, :-3, :-3], atol=0.01)


@given(st.integers(1, 300), st.integers(1, 700), st.integers(32, 600), st.sampled_from([(None, None), (32, 126)]))
def test_blended_pieces_cover_every_pixel(height, width, side, size):
    model = dataclasses.replace(Model.open(networks.brighten(by=0.1)), reach=None, size=size)
    image = noise(1, height, width)
    assert np.allclose(by_tiles(model, image, side), image + 25.5, atol=0.01)


@pytest.mark.parametrize("size", [("h", "w"), (64, 64)])
@pytest.mark.parametrize("side", [100, 128, 600])
def test_a_network_that_looks_far_leaves_no_seam(size, side):
    model = Model.open(networks.pooling(size=size))
    ramp = np.add.outer(np.arange(200), np.arange(800)).astype(np.float32)[None] / 4
    result = by_tiles(model, ramp, side)
    # Unblended, the means of neighbouring pieces would make a jump of 6 levels or more.
    assert max(np.abs(np.diff(result, axis=axis)).max() for axis in (1, 2)) < 1.7


@pytest.mark.parametrize("make", [networks.blur, networks.pooling])
def test_the_pixels_that_are_priced_are_those_that_are_run(make, monkeypatch):
    model, seen = Model.open(make()), []
    monkeypatch.setattr(model.load(), "map", lambda images: seen.extend(images) or images)
    by_tiles(model, noise(1, 400, 1500), 640)
    assert model.pixels_run(Box(0, 0, 400, 1500), (400, 1500), 640) == sum(each.size for each in seen) > 400 * 1500


@pytest.mark.parametrize("multiple", [3, 7, 16])
def test_a_size_rule_that_the_file_does_not_state_is_found(multiple):
    model, image = Model.open(networks.u_net(multiple=multiple)), noise(1, 75, 105)
    assert model.multiple == multiple
    assert np.allclose(by_tiles(model, image, 40), by_tiles(model, image, 200), atol=0.01)


def test_channels_last_and_half_precision():
    nodes = [("Gather", "x order", "y", {"axis": 3})]
    model = Model.open(networks.onnx_file("a.onnx", nodes, (1, "h", "w", 3), is_half=True, order=[2, 1, 0]))
    assert np.allclose(by_tiles(model, noise(3, 40, 50), 64), noise(3, 40, 50)[::-1], atol=0.2)


@pytest.mark.parametrize("sigma_shape", [None, (), (1,), ("n", 1, 1, 1), ("n", 1, "h", "w")])
def test_sigma_is_a_channel_or_an_input(sigma_shape):
    model, image = Model.open(networks.denoiser(channels=3, sigma_shape=sigma_shape)), noise(40, 50, 3)
    expected = (image + ndimage.uniform_filter(image, (3, 3, 1))) / 2
    assert model.takes_sigma
    assert np.allclose(model(image, 12.75)[1:-1, 1:-1], expected[1:-1, 1:-1], atol=0.01)


def test_the_digest_covers_weights_in_a_file_of_their_own():
    first = Model.open(networks.brighten(by=0.1, external="weights.data"))
    Path("weights.data").write_bytes(np.float32(0.2).tobytes())
    second = Model.open(first.path)
    assert second.digest != first.digest
    assert np.allclose(by_tiles(second, noise(1, 8, 8), 32), noise(1, 8, 8) + 51)
    with pytest.raises(SettingsError, match="not the model that the run began with"):
        dataclasses.replace(first, threads=2).load()
    Path("weights.data").unlink()
    with pytest.raises(SettingsError, match=r"weights\.data, which is not beside it"):
        Model.open(first.path)


def test_what_is_no_restoring_network_is_refused():
    resize = [("Resize", "x none scales", "y", {})]
    networks.onnx_file("up.onnx", resize, none=np.zeros(0, np.float32), scales=np.float32([1, 1, 4, 4]))
    networks.onnx_file("classes.onnx", [("Flatten", "x", "y", {})])
    networks.brighten("nan.onnx", by=np.nan)
    networks.blur("bands.onnx", channels=7)
    Path("cut.onnx").write_bytes(Path("up.onnx").read_bytes()[:40])
    causes = {"up.onnx": "upscaler, by 4", "classes.onnx": "into shape", "nan.onnx": "NaN", "bands.onnx": "7 channels"}
    for name, cause in (causes | {"cut.onnx": "cannot be used", "none.onnx": "no such", "a.zip": "ends in"}).items():
        with pytest.raises(PpsdError, match=f"{name}: .*{cause}"):
            Model.open(name)


def test_a_missing_runtime_is_named(monkeypatch):
    Path("a.pth").write_bytes(b"weights")
    monkeypatch.setitem(sys.modules, "spandrel", None)
    monkeypatch.delitem(sys.modules, "ppsd_dask.denoisers.torch_runtime", raising=False)
    monkeypatch.setitem(sys.modules, "safetensors.torch", None)
    with pytest.raises(SettingsError, match=r'a\.pth: needs pip install "ppsd-dask\[torch\]"'):
        Model.open("a.pth")


class StandInGpu(Runtime):
    """Negates images, has room for `room` of them, and starts only when it is let."""

    gpu = "stand-in"

    def __init__(self, room):
        self.room, self.batches, self.threads, self.may_start = room, [], set(), threading.Event()

    def __call__(self, batch):
        self.may_start.wait()
        self.batches.append(len(batch))
        self.threads.add(threading.get_ident())
        if len(batch) > self.room:
            raise MemoryError
        return -batch


def test_a_gpu_batches_the_images_of_many_threads_and_halves_the_batch_to_fit():
    shared = SharedRuntime(gpu := StandInGpu(room=3), 1)
    images = [np.full((1, 8, 8 if number else 9), number, np.float32) for number in range(9)]
    with ThreadPoolExecutor(9) as pool:
        results = []
        for image in images:
            results.append(pool.submit(shared.map, [image]))
            wait_for(lambda: len(shared._waiting) == len(results))
        gpu.may_start.set()
    assert all(np.array_equal(each.result()[0], -image) for each, image in zip(results, images, strict=True))
    assert gpu.batches == [1, 8, 4, 2, 2, 2, 2]
    assert len(gpu.threads) == 1


def test_an_image_that_does_not_fit_alone_fails_alone():
    shared = SharedRuntime(gpu := StandInGpu(room=0), 1)
    gpu.may_start.set()
    with pytest.raises(MemoryError):
        shared.map([noise(1, 8, 8)] * 2)
    gpu.room, gpu.batches = 4, []
    assert np.array_equal(shared.map([noise(1, 8, 8)])[0], -noise(1, 8, 8))


def spandrel_network(name):
    networks.runtime("spandrel")
    torch = networks.runtime("torch")
    from spandrel.architectures import FBCNN, DRUNet, SwinIR

    torch.manual_seed(0)
    widths = [8, 8, 8, 8]
    swin = {"img_size": 126, "window_size": 7, "img_range": 255.0, "embed_dim": 12, "mlp_ratio": 2}
    network = {
        "fbcnn": lambda: FBCNN.FBCNN(nc=[8, 8, 8, 512], nb=2),
        "swinir": lambda: SwinIR.SwinIR(in_chans=1, depths=[2], num_heads=[2], **swin),
        "upscaler": lambda: SwinIR.SwinIR(depths=[2], num_heads=[2], upscale=2, upsampler="pixelshuffledirect", **swin),
        "drunet": lambda: DRUNet.DRUNet(in_nc=4, out_nc=3, nc=widths, nb=4),
    }[name]()
    return torch, network.eval()


@pytest.mark.slow
@pytest.mark.parametrize("file", ["fbcnn.pth", "swinir.safetensors", "drunet.pth"])
def test_spandrel_gives_what_the_bare_network_does(file):
    torch, network = spandrel_network(Path(file).stem)
    if file.endswith(".pth"):
        torch.save({"params": network.state_dict()}, file)
    else:
        networks.runtime("safetensors.torch").save_file(network.state_dict(), file)
    model, threads = Model.open(file), torch.get_num_threads()
    assert (model.colour, model.takes_sigma) == ("swinir" not in file, "drunet" in file)
    image = noise(model.channels, 56, 56)
    seen = torch.from_numpy(np.concatenate([image, np.full((int(model.takes_sigma), 56, 56), 30, np.float32)]) / 255)
    with torch.inference_mode():
        bare = network(seen[None])
    bare = (bare[0] if "fbcnn" in file else bare)[0].numpy()
    result = dataclasses.replace(model, threads=3).apply(image, Box(0, 0, 56, 56), 30)
    assert np.allclose(result, 255 * (bare if model.takes_sigma else bare.clip(0, 1)), atol=0.01)
    assert by_tiles(model, noise(model.channels, 45, 9), 32).shape == (model.channels, 45, 9)
    assert torch.get_num_threads() == threads


@pytest.mark.slow
def test_the_command_restores_with_pytorch_weights(ppsd):
    torch, network = spandrel_network("fbcnn")
    torch.save(network.state_dict(), "fbcnn.pth")
    Path("a.jpg").write_bytes(data := saved(photo(40, 72), "JPEG", quality=90))
    assert ppsd("restore", "a.jpg", "-o", "a.png", "--model", "fbcnn.pth", "--assume-quality", "none").status == 0
    # Random weights give nonsense, which only the projection brings near to the file.
    assert 0.5 < np.abs(read_image("a.png", "RGB") - decoded(data).astype(int)).mean() < 10


class MakesAFile:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.slow
def test_pytorch_files_that_are_no_restoring_weights_are_refused():
    torch, upscaler = spandrel_network("upscaler")
    torch.save(upscaler.state_dict(), "up.pth")
    torch.save({"weight": torch.zeros(3)}, "unknown.pth")
    torch.save({"weight": MakesAFile()}, "code.pth")
    torch.jit.save(torch.jit.trace(torch.nn.ReLU(), torch.zeros(1)), "script.pt")
    causes = {"up.pth": "upscaler", "unknown.pth": "architecture", "code.pth": "holds code", "script.pt": "holds code"}
    for name, cause in causes.items():
        with pytest.raises(SettingsError, match=f"{name}: .*{cause}"):
            Model.open(name)
    assert not Path("ran").exists()
