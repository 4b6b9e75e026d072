"""Start a network from earlier weights, which may be of another kind, narrower, or of fewer blocks."""

from pathlib import Path

import torch

from ppsd_dask.denoisers.weights import Weights, read_weights

from .model import Model


def _places_among(old: tuple[int, ...], new: tuple[int, ...]) -> list[int] | None:
    """Where each old block stands among the new ones, if all do."""
    remaining = iter(enumerate(new))
    places = [next((place for place, each in remaining if each == scale), -1) for scale in old]
    return None if -1 in places else places


def start_from(model: Model, path: Path) -> tuple[Weights, dict[str, torch.Tensor]]:
    """What is added feeds nothing that was there, so the result is at first the same. Also tells what is new."""
    weights, own = read_weights(path), model.state_dict()
    places, width = _places_among(weights.scales, model.scales), weights.width
    if places is None or width > len(own["head"]):
        raise SystemExit(f"{path}: is a network of another shape")
    layers, old = [2 * place + second for place in places for second in (0, 1)], slice(width)
    own["blocks"][1::2] = own["blocks"][layers, old] = 0
    parts = {
        "head": (old,),
        "blocks": (layers, old, old),
        "tail": (slice(None), old),
        "biases": (slice(None), [*layers, -1], old),
        "places": (..., old),
        "block_places": (..., old),
    }
    is_new = {name: torch.ones_like(each, dtype=torch.bool) for name, each in own.items()}
    for name in weights.arrays.keys() & own.keys():
        part, array = parts.get(name, ...), torch.tensor(weights.arrays[name])
        if array.shape == own[name][part].shape:
            own[name][part], is_new[name][part] = array.to(own[name].device), False
    return weights, is_new
