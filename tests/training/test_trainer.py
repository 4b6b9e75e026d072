import numpy as np
import pytest
from PIL import Image

from ppsd_dask.denoisers.network import Network
from ppsd_dask.denoisers.weights import SHIPPED, read_weights
from tests.support import photo

torch = pytest.importorskip("torch", reason="needs the train extra")

from workflows.training import loop  # noqa: E402
from workflows.training.examples import shards  # noqa: E402
from workflows.training.originals import Originals  # noqa: E402
from workflows.training.restoring import Restoring  # noqa: E402

LESSON = Restoring("jpeg", torch.device("cpu"))


def test_the_trained_network_is_the_one_that_restores():
    weights, model, random = read_weights(SHIPPED / "jpeg.npz"), LESSON.new_model(), np.random.default_rng(0)
    model.load_state_dict({name: torch.tensor(each) for name, each in weights.arrays.items()})
    features, conditions = (random.normal(0, 0.5, shape).astype(np.float32) for shape in ((32, 48, 16), 18))
    trained = model(torch.tensor(features[None]), torch.tensor(conditions[None]))[0].detach().numpy()
    shipped = np.moveaxis(Network(weights)(iter(features.reshape(-1, 4, 48, 16)), (32, 48), conditions), 0, 2)
    assert np.linalg.norm(trained - shipped) < 0.01 * np.linalg.norm(shipped)


def test_a_resumed_run_ends_as_an_undisturbed_one(tmp_path, monkeypatch):
    for name in "ab":
        Image.fromarray(photo(256, 256)).save(tmp_path / f"{name}.png")
    examples = shards("jpeg", Originals.find([tmp_path], held_out=False), tmp_path, 1, 2, held_out=False)
    monkeypatch.setattr(loop, "_SAVE_EVERY", 2)

    def train(name):
        (tmp_path / name).mkdir(exist_ok=True)
        loop.train(LESSON, examples, examples[0], loop.Schedule(3, 0.01, 1), SHIPPED / "jpeg.npz", tmp_path / name)
        return read_weights(tmp_path / name / "jpeg.npz").arrays["blocks"]

    undisturbed = train("undisturbed")
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(LESSON, "batch_shape", [LESSON.batch_shape(0), LESSON.batch_shape(1)].__getitem__)
        train("resumed")
    halfway = read_weights(tmp_path / "resumed" / "jpeg.npz").arrays["blocks"]
    assert not np.array_equal(halfway, undisturbed)
    assert np.array_equal(train("resumed"), undisturbed)
