"""Fit the model of `ppsd_dask.solver.chroma`, on the training photos, half with blurred chroma, and on drawings.

It needs the `train` extra.
"""

import argparse
import json
import pickle
from pathlib import Path

import numpy as np
import torch

from ppsd_dask.cli import tune_process
from ppsd_dask.denoisers.network import CELL
from ppsd_dask.denoisers.weights import shipped_weights
from ppsd_dask.kernels.filters import shrink
from ppsd_dask.solver import chroma
from ppsd_dask.solver.options import SolverOptions
from ppsd_dask.solver.restorers import Learned

from ..data import DATA
from ..pictures import saved
from ..training.coded import as_jpeg, as_other
from ..training.examples import open_coded
from ..training.originals import Originals, with_soft_chroma
from ..training.rendered import render

_SIDE, _HIDDEN, _STEPS, _BATCH = 256, 32, 5000, 32
_HARM = 3  # how many times a loss counts, beside a gain: the result is good without this step
_DRAWN_SHARE = 0.3  # their chroma is sharp, and must stay so
_ROUNDING = 0.25  # the squared error that 8 bits add to a pixel


def _coded(random: np.random.Generator, image: np.ndarray) -> bytes:
    """Half are of the high qualities at which softness matters most, and at which a wrong guess costs most."""
    kind = random.random()
    if kind < 0.3:
        return as_jpeg(random, image)
    if kind < 0.6:
        return saved(image, "JPEG", quality=int(random.integers(80, 100)), subsampling=int(random.choice([0, 2])))
    return saved(image, "WEBP", quality=int(random.integers(65, 92))) if kind < 0.72 else as_other(random, image)


def _restored(originals: Originals, number: int) -> tuple[np.ndarray, bytes, np.ndarray]:
    """Return an original, its file, and the RGB that the networks make of that."""
    random = np.random.default_rng([number, 5])
    is_drawn = random.random() < _DRAWN_SHARE
    image = render(random, _SIDE) if is_drawn else originals.photo(random, _SIDE, grey=False)
    if not is_drawn and random.random() < 0.5:
        image = with_soft_chroma(image, random.uniform(0.45, 1.5))
    data = _coded(random, np.ascontiguousarray(image))
    picture = open_coded(data)[0]
    planes, _ = Learned(SolverOptions("medium", weights=shipped_weights()), softens_chroma=False).restore(picture)
    return image, data, picture.to_rgb(planes).clip(0, 255)


def _example(truth: np.ndarray, data: bytes, restored: np.ndarray) -> dict[str, np.ndarray] | None:
    """The squared error is quadratic in each cell's weights, so its coefficients are all that fitting needs."""
    picture, setting, _ = open_coded(data)
    if setting.layout != "ycc" or setting.family == "lossless":
        return None
    luma, *planes = picture.from_rgb(restored)
    blue, red = (chroma.moves(*pair) for pair in zip(planes, picture.decoded[1:], strict=True))
    moved = [picture.to_rgb([luma, planes[0] - one, planes[1] - other]) for one, other in zip(blue, red, strict=True)]
    changes, error = [each - restored for each in moved], restored - np.moveaxis(truth, 2, 0)
    total = np.square(error).sum(axis=0).mean() + _ROUNDING

    def products(first: np.ndarray) -> np.ndarray:
        return np.dstack([shrink((first * each).sum(axis=0), (CELL, CELL)) for each in changes]) / total

    features, allowed = chroma.cell_features(picture)
    return {
        "features": features,
        "conditions": setting.conditions(),
        "linear": 2 * allowed * products(error),
        "quadratic": allowed[..., None] ** 2 * np.stack([products(each) for each in changes], -1),
    }


def _error_shares(model: dict, examples: dict, chosen) -> torch.Tensor:
    """Return the share by which the model changes each example's squared error."""
    features, conditions, linear, quadratic = (each[chosen] for each in examples.values())
    hidden = (features @ model["features"] + (conditions @ model["conditions"])[:, None, None]).relu()
    weights = hidden @ model["weights"]
    return (weights * (linear + (quadratic * weights[..., None]).sum(-2))).sum(-1).mean((1, 2))


def fit(examples: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    torch.manual_seed(0)
    model = {name: 0.2 * torch.randn(examples[name].shape[-1], _HIDDEN) for name in ("features", "conditions")}
    model["weights"] = torch.zeros(_HIDDEN, 3)
    optimiser = torch.optim.AdamW([each.requires_grad_() for each in model.values()], 0.005, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    for _ in range(_STEPS):
        shares = _error_shares(model, examples, torch.randint(len(examples["features"]), (_BATCH,)))
        optimiser.zero_grad()
        (shares + (_HARM - 1) * shares.relu()).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.values(), 0.2)
        optimiser.step()
        schedule.step()
    return {name: each.detach() for name, each in model.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1100)
    parser.add_argument("--remember", type=Path, help="a file that keeps the restored images for later runs")
    given = parser.parse_args()
    tune_process()
    torch.set_num_threads(1)
    originals = Originals.find([DATA / "train", DATA / "tune"], held_out=False)
    cases = pickle.loads(given.remember.read_bytes()) if given.remember and given.remember.exists() else []
    cases += [_restored(originals, number) for number in range(len(cases), given.count)]
    if given.remember:
        given.remember.write_bytes(pickle.dumps(cases))
    found = [example for case in cases if (example := _example(*case))]
    examples = {name: torch.tensor(np.array([each[name] for each in found]), dtype=torch.float32) for name in found[0]}
    model = fit(examples)
    gains = -10 * (1 + _error_shares(model, examples, slice(None))).log10()
    print(f"{len(found)} images gain {gains.mean():.3f} dB on the mean, and {gains.min():.3f} at the least")
    chroma.MODEL_FILE.write_text(
        json.dumps({name: each.double().numpy().round(4).tolist() for name, each in model.items()}) + "\n"
    )


if __name__ == "__main__":
    main()
