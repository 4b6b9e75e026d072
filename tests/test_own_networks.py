"""Users' networks, through the command and the public functions."""

import csv
import io
import json
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import ppsd_dask
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source, read_stamp
from ppsd_dask.geometry import Box
from ppsd_dask.kernels.block_dct import block_dct
from tests.denoisers import networks
from tests.support import contents, counts, grey, needs_data, photo, write
from workflows.data import DATA, read_image
from workflows.pictures import decoded, saved

GREY, COLOUR = saved(grey(64, 80), "JPEG", quality=15), saved(photo(64, 80), "JPEG", quality=15)
AS_CODED = {"assume_quality": "none", "effort": "low"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


def restored(data, **options):
    return ppsd_dask.restore(data, **AS_CODED | options).image.astype(float)


def test_a_network_that_invents_still_agrees_with_the_file():
    data = saved(grey(64, 80) // 2 + 32, "JPEG", quality=50)
    plane = open_source(data, Limits()).loader(Box(0, 0, 64, 80))().planes[0]
    result = restored(data, model=networks.brighten(by=0.2), depth=16) / 257
    in_steps = np.abs(block_dct(result.astype(np.float32)) - plane.centres()) / plane.steps
    assert 0.49 < in_steps.max() < 0.51


def test_after_earlier_compression_nothing_is_projected():
    result = restored(
        data := saved(grey(64, 80) // 2, "JPEG", quality=95), model=networks.brighten(by=0.2), assume_quality=30
    )
    assert np.mean(result - decoded(data)) == pytest.approx(51, abs=1)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("data", [GREY, COLOUR], ids=["grey", "colour"])
def test_grey_and_colour_networks_on_grey_and_colour_files(data, channels):
    model, original = networks.soften(channels=channels), grey(64, 80) if data is GREY else photo(64, 80)
    whole = restored(data, model=model)
    assert psnr(original, whole) > psnr(original, decoded(data))
    assert np.abs(restored(data, model=model, tile=32, workers=1) - whole).mean() < 0.1
    assert np.array_equal(restored(data, model=model, region=(9, 5, 40, 30)), whole[5:35, 9:49])


def test_a_grey_network_leaves_chroma_to_our_own_method():
    def luma_and_chroma(image):
        luma = image @ [0.299, 0.587, 0.114]
        return luma, image - luma[..., None]

    (luma, chroma), (_, own) = (luma_and_chroma(restored(COLOUR, model=each)) for each in (networks.brighten(), None))
    plain_luma, plain_chroma = luma_and_chroma(decoded(COLOUR))
    assert np.abs(luma - plain_luma).mean() < 0.5
    assert np.abs(chroma - own).mean() < 0.4 < np.abs(plain_chroma - own).mean() / 2


def test_alpha_cmyk_and_deep_narrow_values():
    model, alpha = networks.soften(channels=3), np.arange(80, dtype=np.uint8) * np.ones((64, 1), np.uint8)
    webp = saved(np.dstack([photo(64, 80), alpha + 100]), "WEBP", quality=10)
    result = restored(webp, model=model)
    assert np.array_equal(result[..., 3], decoded(webp)[..., 3])
    assert not np.array_equal(result, decoded(webp))

    (inks := Image.fromarray(photo(64, 80)).convert("CMYK")).save(cmyk := io.BytesIO(), "JPEG", quality=10)
    assert psnr(np.asarray(inks), restored(cmyk.getvalue(), model=model)) > psnr(
        np.asarray(inks), decoded(cmyk.getvalue())
    )

    deep = decoded(GREY).astype(np.uint16) * 4 + 3000
    result = restored(deep, model=networks.soften(), assume_quality=15)
    assert np.std(result - 4.0 * grey(64, 80) - 3000) < np.std(deep - 4.0 * grey(64, 80) - 3000)


def test_strength_blends_and_texture_follows():
    model = networks.soften()
    full, half, none = (restored(GREY, model=model, strength=each) for each in (1, 0.5, 0))
    assert np.abs(half - (full + none) / 2).max() <= 1 < np.abs(full - none).max()
    textured, ours = restored(GREY, model=model, texture=1), restored(GREY, texture=1)
    assert 0.5 < np.abs(textured - full).mean() < np.abs(ours - full).mean()


def test_what_we_would_leave_alone_is_left_alone():
    model = networks.brighten(by=0.2)
    assert np.array_equal(ppsd_dask.restore(saved(grey(), "PNG"), model=model).image, grey())
    assert np.array_equal(restored(GREY, model=model, below=10), restored(GREY, strength=0))
    blank = saved(np.full((64, 64), 240, np.uint8), "JPEG", quality=15)
    assert np.array_equal(restored(blank, model=model), decoded(blank))


def test_a_changed_model_is_another_setting_and_a_moved_one_is_not(ppsd):
    write({"a.jpg": GREY})
    command = "restore", "a.jpg", "-o", "a.png", "--json", "--model"
    first = ppsd(*command, networks.brighten(by=0.1))
    assert counts(first) == {"restored": 1}
    assert "brighten.onnx runs on the CPU" in first.err
    stamp = read_stamp("a.png").method
    assert counts(ppsd(*command, Path("brighten.onnx").rename("moved.onnx"), "--device", "cpu")) == {"already_done": 1}
    assert counts(ppsd(*command, networks.brighten(by=0.2))) == {"failed": 1}
    assert counts(ppsd(*command, "brighten.onnx", "--update")) == {"restored": 1}
    assert read_stamp("a.png").method != stamp


def test_wrong_calls_are_refused_before_any_work(ppsd):
    write({"a.jpg": GREY, "c.yaml": b"type: slurm\ncores: 2\nmemory: 1GB\nwalltime: '01:00:00'"})
    model, denoiser = networks.soften(), networks.denoiser()
    wrong = {
        ("--model", denoiser): "give it as --denoiser",
        ("--denoiser", model): "give it as --model",
        ("--model", model, "--method", "paper"): "--model replaces",
        ("--model", model, "--denoiser", "bm3d"): "--model replaces",
        ("--model", "none.onnx"): "no such file",
        ("--denoiser", "nowhere:f"): "cannot be imported",
        ("--denoiser", "blurry"): "module:function",
        ("--device", "cuda"): "--model",
        ("--model", model, "--device", "cuda", "--cluster", "c.yaml"): "gpus: N",
    }
    if "CUDAExecutionProvider" not in networks.runtime("onnxruntime").get_available_providers():
        wrong["--model", model, "--device", "cuda"] = "no GPU"
    for flags, words in wrong.items():
        ppsd("restore", "a.jpg", "-o", "out/", *flags).assert_refused(words, status=2)
    submit = "submit", "--cluster", "c.yaml", "--dry-run", "--", "restore", "a.jpg", "-o", "out/"
    ppsd(*submit, "--model", model, "--device", "cuda").assert_refused("gpus: N", status=2)
    assert not Path("out").exists()


def test_one_process_holds_the_gpu_and_loads_the_model_once(ppsd, monkeypatch):
    model, loads = networks.soften(), []
    from ppsd_dask.denoisers import onnx_runtime

    class OnStandInGpu(onnx_runtime.OnnxRuntime):
        def __init__(self, path, *, tries_gpu, threads):
            super().__init__(path, tries_gpu=False, threads=threads)
            self.gpu, self.images = "stand-in" if tries_gpu else None, 0
            loads.append(self)

        def __call__(self, batch):
            self.images += len(batch)
            return super().__call__(batch)

    monkeypatch.setattr(onnx_runtime, "RUNTIME", OnStandInGpu)
    write({f"in/{number}.jpg": GREY for number in range(40)})
    finished = ppsd("restore", "in", "-o", "out", "--model", model, "--workers", 2, "--assume-quality", "none")
    assert "soften.onnx runs on the GPU (stand-in)" in finished.err
    assert [each.images for each in loads if each.gpu] == [40]
    assert np.array_equal(read_image("out/39.png"), restored(GREY, model=model, device="cpu"))


def test_a_function_around_a_session_is_never_already_done():
    session = networks.runtime("onnxruntime").InferenceSession(networks.soften())

    def denoise(plane, sigma):
        return session.run(None, {"x": plane[None, None]})[0][0, 0]

    write({"a.jpg": GREY})
    runs = [ppsd_dask.restore_files("a.jpg", denoiser=denoise, update=True) for _ in range(2)]
    assert [each.counts["restored"] for each in runs] == [1, 1]


def test_nan_fails_its_image_alone_and_leaves_no_result(ppsd):
    nodes = [
        ("GlobalAveragePool", "x", "mean", {}),
        ("Sub", "mean dark", "above", {}),
        ("Sqrt", "above", "root", {}),
        ("Mul", "root zero", "nothing", {}),
        ("Add", "x nothing", "y", {}),
    ]
    model = networks.onnx_file("root.onnx", nodes, dark=np.float32(0.25), zero=np.float32(0))
    write({"in/bright.jpg": GREY, "in/dark.jpg": saved(grey(64, 80) // 5, "JPEG", quality=15)})
    finished = ppsd("restore", "in", "-o", "out", "--effort", "low", "--model", model)
    [line] = [each for each in finished.err.splitlines() if "NaN" in each]
    assert (finished.status, "dark.jpg" in line, "root.onnx" in line) == (1, True, True)
    assert set(contents(Path("out"))) == {"bright.png"}


def test_a_slide_and_the_survey(ppsd):
    tifffile.imwrite("slide.tif", photo(96, 128), tile=(32, 32), compression="jpeg", compressionargs={"level": 20})
    flags = "--model", networks.soften(channels=3), "--tile", 64
    assert ppsd("restore", "slide.tif", "-o", "out.tif", *flags, "--report", "run.html").status == 0
    assert psnr(photo(96, 128), tifffile.imread("out.tif")) > psnr(photo(96, 128), tifffile.imread("slide.tif"))
    plan = json.loads(ppsd("inspect", "slide.tif", *flags, "--json").out)
    assert '"model": "soften.onnx"' in json.dumps(plan)


@pytest.mark.parametrize("method", ["classic", "paper"])
def test_a_colour_denoiser_gets_all_three_planes_in_one_call(method):
    shapes = set()

    def denoise(image, sigma):
        shapes.add(image.shape)
        return ndimage.gaussian_filter(image, (0.7, 0.7, 0))

    denoise.colour = True
    options = {"method": method, "paper": ppsd_dask.PaperSettings(iterations=2) if method == "paper" else None}
    for data in (COLOUR, GREY):
        # A linear filter does the same in any colour space.
        by_plane = restored(data, denoiser=lambda plane, sigma: ndimage.gaussian_filter(plane, 0.7), **options)
        assert np.abs(restored(data, denoiser=denoise, **options) - by_plane).mean() < 0.1
        assert (
            0.5 < np.abs(restored(data, denoiser=networks.denoiser(channels=3), **options) - decoded(data)).mean() < 5
        )
    assert shapes == {(64, 80, 3), (32, 40, 3)}


@pytest.mark.slow
def test_a_denoiser_by_its_name_reaches_the_workers_and_an_edit_shows(ppsd, client):
    code = "import threading\nLOCK = threading.Lock()\ndef smooth(plane, sigma):\n    with LOCK: return plane * {}\n"
    write({"a.jpg": GREY, "my_denoiser.py": code.format(1).encode()})
    command = "restore", "a.jpg", "--denoiser", "my_denoiser:smooth", "--json"
    first = ppsd(*command, "--scheduler", client.scheduler.address)
    assert counts(first) == {"restored": 1}
    assert "my_denoiser:smooth replaces our network" in first.err
    assert counts(ppsd(*command)) == {"already_done": 1}
    write({"my_denoiser.py": code.format(0.99).encode()})
    del sys.modules["my_denoiser"]
    assert counts(ppsd(*command)) == {"failed": 1}
    del sys.modules["my_denoiser"]


@pytest.mark.slow
def test_a_function_that_cannot_be_sent_gets_advice(client):
    lock = threading.Lock()
    with pytest.raises(ppsd_dask.SettingsError, match="module:function"):
        ppsd_dask.restore(GREY, denoiser=lambda plane, sigma: lock and plane, client=client)


def test_evaluate_compares_models_and_denoisers_by_ones_own_metric(ppsd):
    metric = b"def worst(original, image):\n    return abs(original.astype(int) - image).max()\n"
    write({"a.png": saved(grey(64, 80), "PNG"), "my_metric.py": metric})
    command = "evaluate", "a.png", "--codec", "jpeg:quality=15", "--effort", "low", "--metric", "my_metric:worst"
    command += "--model", networks.soften(), "--model", networks.brighten(), "--denoiser", "native"
    command += "--denoiser", networks.denoiser(), "--keep-images", "kept"
    table = ppsd(*command, "--csv", "rows.csv").out
    rows = list(csv.DictReader(Path("rows.csv").read_text().splitlines()))
    assert [(row["method_used"], row["model"], row["denoiser"]) for row in rows] == [
        ("learned", "", ""),
        ("classic", "", "denoiser.onnx"),
        ("model", "soften.onnx", ""),
        ("model", "brighten.onnx", ""),
    ]
    assert all(words in table for words in ("classic with denoiser.onnx", "brighten.onnx", "worst"))
    assert len({row["psnr"] for row in rows}) == 4
    for row in rows:
        assert float(row["worst"]) == np.abs(read_image(row["file"]).astype(int) - grey(64, 80)).max()
    ppsd(*command).assert_refused("kept", "--overwrite")
    assert json.loads(ppsd(*command, "--overwrite", "--json").out)["results"][3]["restored"]["worst"] > 0
    with pytest.raises(ppsd_dask.SettingsError, match="psnr"):
        ppsd_dask.evaluate(grey(), "jpeg:quality=15", metrics={"psnr": psnr})


@pytest.mark.slow
def test_the_benchmark_takes_a_model(ppsd):
    command = "benchmark", "--workers", 1, "--repeats", 1, "--json", "--model"
    rows = json.loads(ppsd(*command, networks.soften(channels=3), "--device", "cpu").out)["results"]
    assert [row["work"] for row in rows] == ["dataset", "slide"]
    ppsd(*command, "none.onnx").assert_refused("none.onnx", status=2)


@needs_data
@pytest.mark.slow
def test_published_networks_gain_on_a_crop():
    networks.runtime("onnxruntime")
    models, original = DATA / "models", photo(96, 96)
    rows = ppsd_dask.evaluate(
        original, "jpeg:quality=10", denoiser=models / "fdncnn-colour.onnx", models=[models / "dncnn3-grey.onnx"]
    )
    assert [row["gain"] > 1 for row in rows] == [True, True]
    data = saved(grey(128, 128), "JPEG", quality=10)
    whole, tiled = (restored(data, model=models / "dncnn3-grey.onnx", tile=side) for side in (128, 96))
    assert np.abs(whole - tiled).max() <= 1
