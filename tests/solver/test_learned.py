import json
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import ppsd_dask
from ppsd_dask.codecs.jpeg_model import spectrum_of, standard_tables
from ppsd_dask.denoisers.network import Network
from ppsd_dask.denoisers.weights import KINDS, SHIPPED, WeightFiles, Weights, read_weights, write_weights
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source, read_stamp
from ppsd_dask.kernels import winograd
from tests.support import grey, photo, write
from workflows.pictures import decoded, saved, text

JPEG = saved(photo(64, 64), "JPEG", quality=20)


def plainly(weights, features, conditions, salience):
    """The network as its definition has it: whole layers, and direct convolutions."""
    arrays = weights.arrays
    biases = 0.25 * np.tensordot(np.tanh(conditions @ arrays["conditions"]), arrays["biases"], 1)

    def convolve(layer, kernels):
        return np.array(
            [
                sum(ndimage.correlate(x, k, mode="constant") for x, k in zip(layer, each, strict=True))
                for each in kernels
            ]
        )

    def larger(layer):
        return layer.repeat(2, 1).repeat(2, 2)

    places = np.moveaxis(arrays["places"] + np.tile(arrays["block_places"], (2, 2, 1)), 2, 0)
    layer = convolve(np.moveaxis(features, 2, 0), arrays["head"]) + biases[-1][:, None, None]
    layer, details = layer + np.tile(places, (1, layer.shape[1] // 16, layer.shape[2] // 16)), []
    for number, scale in enumerate(weights.scales):
        if scale > 2 ** len(details):
            small = layer.reshape(len(layer), -1, 2, layer.shape[2] // 2, 2).mean(axis=(2, 4))
            layer, details = small, [*details, layer - larger(small)]
        elif scale < 2 ** len(details):
            layer = larger(layer) + details.pop()
        is_active = np.kron(salience >= weights.gates[number], np.ones((16 // scale,) * 2))
        hidden = is_active * np.maximum(
            convolve(layer, arrays["blocks"][2 * number]) + biases[2 * number][:, None, None], 0
        )
        layer = layer + is_active * (
            convolve(hidden, arrays["blocks"][2 * number + 1]) + biases[2 * number + 1][:, None, None]
        )
    return 0.25 * convolve(layer, arrays["tail"])


@pytest.mark.parametrize("kind", KINDS)
def test_the_streamed_winograd_network_is_the_plain_one(kind):
    weights, random = read_weights(SHIPPED / f"{kind}.npz"), np.random.default_rng(0)
    features = random.normal(0, 0.5, (32, 48, 16)).astype(np.float32)
    conditions = random.normal(0, 0.5, len(weights.arrays["conditions"])).astype(np.float32)
    salience = np.array([[1, 100, 10], [40, 5, 20]])
    expected = plainly(weights, features, conditions, salience)
    found = Network(weights)(iter(features.reshape(-1, 4, 48, 16)), (32, 48), conditions, salience)
    # The texture network answers noise with almost nothing, beside which the 16-bit rounding looks larger.
    assert np.linalg.norm(found - expected) < (0.025 if kind == "texture" else 0.01) * np.linalg.norm(expected)


@pytest.mark.parametrize("quality", [10, 60])
def test_text_that_avif_kept_as_a_palette_is_not_smoothed_or_speckled(quality):
    page = text(13, smooth=False)[:120, :200, 0]
    data = saved(page, "AVIF", quality=quality)
    assert psnr(page, ppsd_dask.restore(data).image) >= psnr(page, decoded(data)) - 0.05


@pytest.mark.parametrize(("kind", "effort"), [("JPEG", "medium"), ("JPEG", "high"), ("WEBP", "medium")])
def test_white_paper_comes_back_white(kind, effort):
    page = text(13)[:120, :200]
    data, is_paper = saved(page, kind, quality=40), ndimage.binary_erosion(page.min(axis=2) == 255)
    before, after = (
        (each[is_paper] < 255).mean() for each in (decoded(data), ppsd_dask.restore(data, effort=effort).image)
    )
    assert after < before / 2


@pytest.mark.parametrize("effort", ["medium", "high"])
def test_a_jpeg_result_agrees_with_its_file(effort):
    data = saved(grey() // 2 + 64, "JPEG", quality=20)  # far from black and white, which clip
    restored = ppsd_dask.restore(data, depth=16, effort=effort).image / np.float32(257)
    stored = open_source(data, Limits()).planes[0].indices
    assert np.abs(spectrum_of(restored) / standard_tables(20)[0] - stored).max() < 0.501


def test_the_method_and_weights_are_told_everywhere(ppsd):
    write({"in/a.jpg": JPEG})
    plan = json.loads(ppsd("inspect", "in/a.jpg", "--json").out)["plan"]
    ppsd("restore", "in", "-o", "out")
    settings = json.loads(Path("out/ppsd-run.jsonl").read_text().splitlines()[0])["settings"]
    assert (settings["method_used"], settings["weights"]) == ("learned", plan["weights"])
    assert read_stamp("out/a.png").method.endswith(f"weights {plan['weights']}")
    ppsd("restore", "in/a.jpg", "-o", "classic.png", "--method", "classic")
    assert read_stamp("classic.png").method.startswith("classic")


def test_a_users_weights_are_used(tmp_path):
    shipped = read_weights(SHIPPED / "jpeg.npz")
    write_weights(
        tmp_path / "mine.npz", Weights("jpeg", shipped.scales, {k: 0 * v for k, v in shipped.arrays.items()}, 0)
    )
    idle, classic, learned = (
        ppsd_dask.restore(JPEG, **each).image for each in ({"weights": tmp_path}, {"method": "classic"}, {})
    )
    assert psnr(classic, idle) > psnr(classic, learned) + 6


def test_a_folder_may_hold_a_jpeg_network_for_each_effort(ppsd):
    small, large = ((SHIPPED / f"{name}.npz").read_bytes() for name in ("jpeg", "jpeg-high"))
    write({"a.jpg": JPEG, "mine/jpeg.npz": large, "mine/jpeg-high.npz": small})
    assert [WeightFiles.find("mine").load(name).width for name in ("jpeg", "jpeg-high")] == [48, 32]
    write({"mine/older.npz": small})
    ppsd("restore", "a.jpg", "--weights", "mine").assert_refused("mine", "several weights", status=2)


@pytest.mark.parametrize(
    ("fault", "cause"), [("missing", "no such file"), ("cut", "damaged"), ("mismatched", "do not fit")]
)
def test_bad_weights_get_one_line(ppsd, fault, cause):
    write({"a.jpg": JPEG} | ({"w.npz": (SHIPPED / "jpeg.npz").read_bytes()[:-999]} if fault == "cut" else {}))
    if fault == "mismatched":
        shipped = read_weights(SHIPPED / "jpeg.npz")
        write_weights(Path("w.npz"), Weights("blind", shipped.scales, shipped.arrays, 0))
    ppsd("restore", "a.jpg", "--weights", "w.npz").assert_refused("w.npz", cause, status=2)


@pytest.mark.parametrize("picture", [grey(), photo()], ids=["grey", "colour"])
def test_high_gains_and_leaves_no_seams(picture):
    data = saved(picture, "JPEG", quality=20)
    medium, high, tiled = (
        psnr(picture, ppsd_dask.restore(data, **each).image)
        for each in ({}, {"effort": "high"}, {"effort": "high", "tile": 64})
    )
    assert high > medium + 0.02
    assert abs(tiled - high) < 0.02


def looking_far(kind, corner):
    """A network whose result comes almost wholly from the very end of its reach, towards that corner."""
    shipped = read_weights(SHIPPED / f"{kind}.npz")
    arrays = {name: 0 * each for name, each in shipped.arrays.items()}
    arrays["head"][0, 0, corner, corner] = arrays["tail"][0, 0, corner, corner] = 1
    arrays["blocks"][:, 0, 0, corner, corner] = 4
    return Weights(shipped.kind, shipped.scales, arrays, 0)


@pytest.mark.parametrize("corner", [0, 2])
@pytest.mark.parametrize("kind", ["jpeg", "blind"])
def test_the_wanted_cells_come_out_as_among_all_and_the_rest_is_spared(kind, corner, monkeypatch):
    weights, features = looking_far(kind, corner), np.ones((32, 4, 144, 16), np.float32)
    conditions, is_wanted = np.zeros(len(weights.arrays["conditions"]), np.float32), np.zeros((8, 9), bool)
    is_wanted[3, 4:6] = True
    counts, convolve = [], winograd.convolve

    def counting(*arguments):
        tiles, top = arguments[-4:-2]
        counts[-1] += np.count_nonzero(tiles[0, top // 4] == winograd.COMPUTE)
        convolve(*arguments)

    def run(**options):
        counts.append(0)
        return Network(weights)(iter(features), (128, 144), conditions, **options)[:, 48:64, 64:96]

    monkeypatch.setattr(winograd, "convolve", counting)
    whole, alone = run(), run(is_wanted=is_wanted)
    assert whole[0].min() > 1e6
    np.testing.assert_allclose(alone, whole, rtol=0.03)
    assert counts[1] < 0.5 * counts[0]
