import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import ppsd_dask as ppsd
from ppsd_dask.denoisers.native import FULL_WORK, LIGHT_WORK, NO_WORK, Search, Work, filter_groups, find_matches
from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.engine.tiles import Tile
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.geometry import Box
from ppsd_dask.picture.pasts import PastSource
from ppsd_dask.solver import interval, restorers
from ppsd_dask.solver.detail import Cells
from ppsd_dask.solver.features import Features, Past
from ppsd_dask.solver.options import SolverOptions
from ppsd_dask.solver.planes import restore_planes
from tests.support import grey, photo
from workflows.pictures import colour_photos, decoded, saved


def on_glass(picture, side=192):
    slide = np.random.default_rng(0).normal(240, 0.6, (side, side, 3)).round().astype(np.uint8)
    slide[: len(picture), : picture.shape[1]] = picture
    return slide


def cost(picture, **options):
    source = open_source(saved(picture, "JPEG", quality=60), Limits())
    tile = Tile.of(source, Box.around(source.info.shape), source.info.samples, SolverOptions(**options))
    return tile.cost(tile.load())


@pytest.mark.parametrize(("past", "network"), [(None, "jpeg"), (Past(30, 1, 1), "blind")])
def test_a_tiles_halo_is_the_reach_of_its_network_in_whole_cells(past, network):
    source, weights = open_source(saved(photo(256, 256), "JPEG"), Limits()), WeightFiles.find()
    source = PastSource(source, past) if past else source
    window = Tile.of(source, Box(96, 96, 160, 160), source.info.samples, SolverOptions(weights=weights)).load().box
    assert 0 <= 96 - window.top - weights.load(network).reach < 16


def test_the_detail_of_a_ramp_is_its_slope():
    rows, columns = np.mgrid[:48, :48].astype(np.float32)
    cells = Cells([3 * rows + 4 * columns])
    assert cells.detail[:2, :2] == pytest.approx(5)
    assert not cells.is_empty.any()


def test_the_same_detail_is_more_salient_among_plain_cells():
    texture, alone = np.tile(np.float32([0, 20]), (80, 40)), np.zeros((80, 80), np.float32)
    alone[32:48, 32:48] = texture[32:48, 32:48]
    busy, plain = (Cells([each, 0 * each, 0 * each]) for each in (texture, alone))
    assert busy.salience[2, 2] == pytest.approx(20)
    assert Cells([texture]).salience[2, 2] == pytest.approx(34)  # grey
    assert plain.salience[2, 2] > 2 * plain.detail[2, 2]


def test_a_visible_band_is_not_empty_but_what_lies_far_from_it_is():
    sky = np.full((16, 160), 100, np.float32)
    sky[:, 80:] += 2
    assert Cells([sky]).is_empty[0].tolist() == [True] * 4 + [False] * 2 + [True] * 4


def test_features_have_their_known_values():
    restored = np.full((3, 4, 4), 176, np.float32)
    seen = Features(restored, restored + 3, np.full((4, 4), 0.5), np.float32([4, 2, 2])).rows(1, 2)
    expected = [1, 0, 0, 1.5, 0, 0, 0, 0, 0, 1 / 177, 1 / 80, 0.5, 1, 0, 0, 0]
    np.testing.assert_allclose(seen, np.broadcast_to(expected, (2, 4, 16)), atol=1e-5)


def test_bm3d_gives_each_block_its_work():
    image, search = grey(64, 160).astype(np.float32), Search(5, ((1, 3),))
    work = np.repeat([[FULL_WORK] * 6 + [LIGHT_WORK] * 7 + [NO_WORK] * 7], 8, axis=0)
    full, mixed = (filter_groups(image, find_matches(image, search, each), 30.0) for each in (None, Work(work)))
    np.testing.assert_array_equal(mixed[:, :32], full[:, :32])
    assert 0 < np.abs(mixed - full)[:, 64:96].mean() < np.abs(image - full)[:, 64:96].mean()
    np.testing.assert_array_equal(mixed[:, 120:], image[:, 120:])


def test_glass_stays_as_decoded_and_is_foreseen_to_cost_little():
    data = saved(on_glass(photo(64, 64)), "JPEG", quality=60)
    change = np.abs(ppsd.restore(data).image - decoded(data).astype(int))
    assert change[:64, :64].mean() > 1
    assert change[112:].max() == change[:, 112:].max() == 0
    weights = WeightFiles.find()
    assert cost(on_glass(photo(0, 0)), weights=weights) < 0.1 * cost(photo(192, 192), weights=weights)


@pytest.mark.parametrize(
    "picture", [on_glass(photo(90, 130)), on_glass(photo(90, 130))[..., 1]], ids=["colour", "grey"]
)
def test_cells_do_not_depend_on_the_tiles(picture):
    data = saved(picture, "JPEG", quality=25)
    whole, tiled = (ppsd.restore(data, tile=side, depth=16).image / 257 for side in (1024, 72))
    assert np.abs(whole - tiled).max() < 2  # over its iterations, BM3D looks farther than any halo
    assert np.abs(whole - tiled).mean() < 0.007


@pytest.mark.parametrize("subsampling", [0, 2])
def test_only_the_occupied_part_is_restored_and_as_within_the_whole(subsampling, monkeypatch):
    slide, shapes = np.roll(on_glass(photo(50, 70), 333), (150, 210), (0, 1)), []
    data = saved(slide, "JPEG", quality=40, subsampling=subsampling)

    def noted(picture, *others):
        shapes.append(picture.shape)
        return restore_planes(picture, *others)

    monkeypatch.setattr(restorers, "restore_planes", noted)
    alone, watched = (
        ppsd.restore(data, depth=16, assume_quality="none", callback=each).image / 257
        for each in (None, lambda _: None)
    )
    assert shapes == [(160, 205), (333, 333)]
    assert np.abs(watched - decoded(data))[150:200, 210:280].mean() > 1
    assert np.abs(watched - alone).max() < 0.5


def test_own_weights_of_format_1_give_what_they_gave(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "released" / "version-2.zip") as archive:
        weights, data, earlier = archive.extract("own.npz", tmp_path), archive.read("in/a.jpg"), archive.read("own.png")
    difference = np.abs(ppsd.restore(data, weights=weights).image - np.asarray(Image.open(io.BytesIO(earlier)), int))
    assert difference.max() <= 1
    assert difference.mean() < 0.02


def test_a_tile_of_glass_beside_the_specimen_is_only_decoded():
    source = open_source(saved(on_glass(photo(64, 64)), "JPEG", quality=60), Limits())
    tile = Tile.of(source, Box(0, 96, 96, 192), source.info.samples, SolverOptions(weights=WeightFiles.find()))
    assert tile.load().box.left == 64
    pixels, history = tile.restore()
    assert history == ()
    assert np.abs(pixels - source.decoded(tile.box).astype(int)).max() == 0


@pytest.mark.parametrize("effort", ["medium", "high"])
def test_matching_chromas_blocks_in_luma_gains(monkeypatch, effort):
    original, prior = colour_photos()["coffee"][100:292, 200:392], interval.SingleStagePrior
    data = saved(original, "JPEG", quality=20)
    guided = psnr(original, ppsd.restore(data, effort=effort).image)
    monkeypatch.setattr(interval, "SingleStagePrior", lambda *given: prior(*given[:-1], None))
    assert guided > psnr(original, ppsd.restore(data, effort=effort).image) + 0.01
