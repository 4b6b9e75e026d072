import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from ppsd_dask.codecs.jpeg_model import quantise, standard_tables
from ppsd_dask.denoisers.network import Network
from ppsd_dask.denoisers.weights import SHIPPED, read_weights
from ppsd_dask.kernels.winograd import CLEAR, COMPUTE
from ppsd_dask.solver.dct_cells import QuantisedPlane, weigh_in_cells
from ppsd_dask.solver.features import Features, activity, detector_features
from tests.support import grey, photo

torch = pytest.importorskip("torch", reason="needs the train extra")

from workflows.training import adjust, batches, loop  # noqa: E402
from workflows.training.cpu_layers import ResidualBlock, only_in  # noqa: E402
from workflows.training.examples import shards  # noqa: E402
from workflows.training.growing import start_from  # noqa: E402
from workflows.training.model import Model, plain_block  # noqa: E402
from workflows.training.originals import Originals  # noqa: E402
from workflows.training.restoring import Restoring  # noqa: E402

pytestmark = pytest.mark.slow
LESSON = Restoring("jpeg", torch.device("cpu"))


def started(lesson, name="jpeg"):
    model = lesson.new_model()
    start_from(model, SHIPPED / f"{name}.npz")
    return model


def is_near(found, expected):
    """Products of 16 bits are this exact."""
    return np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for name in "ab":
        Image.fromarray(photo(256, 256)).save(folder / f"{name}.png")
    made = shards("jpeg", Originals.find([folder], held_out=False), folder / "made", 1, 2, (0,))
    return batches.Examples(made, torch.device("cpu"))


def test_training_sees_the_features_that_restoring_sees():
    random = np.random.default_rng(0)
    restored, scales = photo(32, 48).astype(np.float32), np.float32([5, 3, 3])
    decoded, hint = np.float32(restored + random.normal(0, 4, restored.shape)), np.float32(random.normal(size=(32, 48)))
    trained = batches.restoring_features(*(torch.tensor(each)[None] for each in (restored, decoded, hint, scales)))
    expected = Features(np.moveaxis(restored, 2, 0), np.moveaxis(decoded, 2, 0), hint, scales).rows(0, 32)
    np.testing.assert_allclose(trained[0], expected, atol=2e-3)
    padded = np.pad(np.moveaxis(decoded, 2, 0), ((0, 0), (0, 1), (0, 1)), mode="edge")
    trained = batches.detector_features(torch.tensor(decoded)[None])
    np.testing.assert_allclose(trained[0], detector_features(padded), atol=2e-3)


def test_a_crop_turns_its_pixels_cells_and_tables_alike(examples):
    batch = replace(
        examples.in_order(1)[0],
        side=48,
        corners=torch.tensor([[16], [64]]),
        flips=torch.tensor([[True], [False]]),
        is_transposed=torch.tensor([True]),
    )
    assert torch.equal(batch.crop("truth")[0], batch["truth"][0, 16:64, 64:112].flip(0).transpose(0, 1).float())
    assert torch.equal(batch.crop("salience")[0], batch["salience"][0, 1:4, 4:7].flip(0).T)
    assert torch.equal(batch.steps[0], batch["steps"][0].T.flatten())


def test_the_trained_network_is_the_one_that_restores():
    model, random = started(LESSON), np.random.default_rng(0)
    features, conditions = (random.normal(0, 0.5, shape).astype(np.float32) for shape in ((32, 48, 16), 18))
    detail = np.array([[1, 100, 10], [40, 5, 20]])
    trained = (
        model(torch.tensor(features[None]), torch.tensor(conditions[None]), torch.tensor(detail[None]))[0]
        .detach()
        .numpy()
    )
    network = Network(replace(read_weights(SHIPPED / "jpeg.npz"), gates=model.gates))
    restoring = network(iter(features.reshape(-1, 4, 48, 16)), (32, 48), conditions, detail)
    assert is_near(trained, np.moveaxis(restoring, 0, 2))


def test_a_grown_network_starts_as_it_was_and_can_learn_everywhere():
    torch.manual_seed(0)
    old = started(LESSON)
    blocks = list(zip(old.scales, old.gates, strict=True))
    grown = Model((*blocks[:6], (2, 0), *blocks[6:]), 18, 3, width=48, has_cells=True)
    _, is_new = start_from(grown, SHIPPED / "jpeg.npz")
    given = torch.randn(1, 32, 32, 16) / 2, torch.randn(1, 18) / 2, torch.full((1, 2, 2), 100)
    assert is_near(grown(*given).detach(), old(*given).detach())
    assert (~is_new["blocks"]).sum() == old.blocks.numel()
    optimiser = torch.optim.SGD(grown.parameters(), 0.01)
    for _ in range(3):
        optimiser.zero_grad()
        grown(*given).square().mean().backward()
        optimiser.step()
    assert grown.blocks.grad[:, 32:].flatten(1).any(dim=1).all()


def test_the_mean_of_a_network_and_its_double_is_half_as_strong_again(tmp_path):
    shipped, double, mean = SHIPPED / "jpeg.npz", tmp_path / "double.npz", tmp_path / "mean.npz"
    adjust.strengthen.callback(shipped, 2, double)
    adjust.average.callback(shipped, double, mean)
    before, after = read_weights(shipped).arrays, read_weights(mean).arrays
    assert after["tail"] == pytest.approx(1.5 * before["tail"], rel=1e-3, abs=1e-7)
    assert np.array_equal(after["blocks"], before["blocks"])
    with pytest.raises(SystemExit, match="another shape"):
        adjust.average.callback(shipped, SHIPPED / "jpeg-high.npz", mean)


def test_the_trained_cell_step_is_the_one_that_restores():
    model, steps, original = started(LESSON), standard_tables(30)[0], grey(32, 48).astype(np.float32)
    plane = QuantisedPlane(quantise(original, steps), steps)
    offset, change = np.random.default_rng(0).normal(0, 2, (2, 32, 48)).astype(np.float32)
    indices = plane.indices.reshape(4, 6, 64)
    facts = change, plane.decode() + offset, indices, steps.ravel(), activity(indices)
    trained = model.weigh_in_cells(*(torch.tensor(np.float32(each)[None]) for each in facts))[0].detach().numpy()
    arrays = read_weights(SHIPPED / "jpeg.npz").arrays
    assert is_near(trained, weigh_in_cells(change, offset, plane, activity(indices), arrays))


def test_the_fast_gradients_are_those_of_pytorch():
    torch.manual_seed(0)
    tiles = np.random.default_rng(0).choice(np.uint8([CLEAR, COMPUTE]), (2, 3, 4))
    given = [torch.randn(shape, requires_grad=True) for shape in ((2, 12, 16, 32), *[(32, 32, 3, 3), (2, 32)] * 2)]
    given[2] = (100 * given[2].detach().sign()).requires_grad_()  # far from the kink, where rounding would pick a side
    above = torch.randn(2, 12, 16, 32)
    fast = torch.autograd.grad(ResidualBlock.apply(*given, tiles), given, above)
    plain = torch.autograd.grad(plain_block(*given, only_in(tiles, torch.ones(2, 12, 16, 1))), given, above)
    assert all(map(is_near, fast, plain))


@pytest.mark.parametrize("teacher", [None, read_weights(SHIPPED / "jpeg-high.npz")], ids=["truth", "teacher"])
def test_a_few_steps_teach_a_new_network(examples, tmp_path, monkeypatch, teacher):
    lesson = Restoring("jpeg", torch.device("cpu"), teacher)
    monkeypatch.setattr(lesson, "batch_shape", lambda _step: (4, 48))
    monkeypatch.setattr(loop, "_WARM_UP", 1)
    monkeypatch.setattr(loop, "_CURVE_POINTS", 1)
    untaught = loop._held_out_scores(lesson, lesson.new_model(), examples)["mean"]
    loop.train(lesson, examples, examples, loop.Schedule(12, 0.004, 0), None, tmp_path)
    assert json.loads((tmp_path / "jpeg.jsonl").read_text().splitlines()[-1])["mean"] > untaught + 0.005


def test_a_picture_is_held_out_by_its_name_alone(tmp_path):
    for count in (30, 50):
        for number in range(count):
            Image.new("RGB", (8, 8)).save(tmp_path / f"{number:03}.png")
        names = {path.stem for path in Originals.find([tmp_path], held_out=True).colour}
        assert names == ({"012", "025"} if count == 30 else {"012", "025", "044"})


def test_a_resumed_run_ends_as_an_undisturbed_one(examples, tmp_path, monkeypatch):
    monkeypatch.setattr(LESSON, "batch_shape", lambda _step: (2, 32))
    monkeypatch.setattr(loop, "_CURVE_POINTS", 0)
    monkeypatch.setattr(loop, "_SAVE_EVERY", 2)

    def train(name):
        (tmp_path / name).mkdir(exist_ok=True)
        loop.train(LESSON, examples, examples, loop.Schedule(3, 0.01, 1), SHIPPED / "jpeg.npz", tmp_path / name)
        return read_weights(tmp_path / name / "jpeg.npz").arrays["blocks"]

    undisturbed = train("undisturbed")
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(LESSON, "batch_shape", [LESSON.batch_shape(0), LESSON.batch_shape(1)].__getitem__)
        train("resumed")
    halfway = read_weights(tmp_path / "resumed" / "jpeg.npz").arrays["blocks"]
    assert not np.array_equal(halfway, undisturbed)
    assert np.array_equal(train("resumed"), undisturbed)
