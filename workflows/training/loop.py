"""The training loop: seeded by step, so that a resumed run ends as an undisturbed one would."""

import json
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ppsd_dask.denoisers.weights import NETWORKS, Weights, write_weights

from .batches import Examples
from .examples import start_of
from .growing import start_from
from .muon import Muon

_WARM_UP = 50
_FALLING_SHARE = 0.9
_SAVE_EVERY = 500
_CURVE_POINTS = 5
_CONVOLUTIONS = ("head", "blocks")
_NEW_PACE = 2.5  # a rate at which added weights learn would make the inherited ones forget


@dataclass(frozen=True)
class Schedule:
    steps: int
    rate: float
    seed: int
    batches: int = 1  # how many of a lesson's batches make one step

    def factor(self, step: int) -> float:
        return min((step + 1) / _WARM_UP, 1, (self.steps - step) / self.steps / _FALLING_SHARE)


def _optimisers(model: torch.nn.Module, rate: float) -> list[torch.optim.Optimizer]:
    named = dict(model.named_parameters())
    convolutions = [named.pop(name) for name in _CONVOLUTIONS]
    quick = [named.pop(name) for name in ("places", "block_places", "cell_in") if name in named]
    groups = [{"params": list(named.values()), "lr": rate / 7}, {"params": quick, "lr": rate / 2.5}]
    return [Muon(convolutions, rate, decay=0.02), torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)]


def _weights_of(lesson, model: torch.nn.Module, seconds: float, thresholds: dict) -> Weights:
    arrays = {name: each.cpu().numpy().astype(np.float16) for name, each in model.state_dict().items()}
    start = start_of(lesson.network)
    return Weights(NETWORKS[lesson.network], model.scales, arrays, seconds, model.gates, start, thresholds)


@torch.no_grad()
def _held_out_scores(lesson, model: torch.nn.Module, examples: Examples) -> dict[str, float]:
    batches = examples.in_order(2 if lesson.device.type == "cpu" else 50)
    scores = lesson.scores(torch.cat([lesson.losses(model, each) for each in batches]).cpu().numpy())
    found = {"mean": scores.mean(), "median": np.median(scores), "least": scores.min()}
    found |= {str(name): scores[examples.groups == name].mean() for name in np.unique(examples.groups)}
    return {name: round(float(value), 4) for name, value in found.items()}


def train(lesson, examples: Examples, held_out: Examples, schedule: Schedule, start: Path | None, output: Path) -> None:
    """Write NETWORK.npz, its held-out curve NETWORK.jsonl, and NETWORK.state, from which the same call goes on."""
    torch.manual_seed(schedule.seed)
    model = lesson.new_model().to(lesson.device)
    optimisers = _optimisers(model, schedule.rate)
    rates = [group["lr"] for each in optimisers for group in each.param_groups]
    state_file, first, seconds, thresholds = output / f"{lesson.network}.state", 0, 0.0, {}
    if state_file.exists():
        state = torch.load(state_file, map_location=lesson.device)
        if state["schedule"] != vars(schedule):
            raise SystemExit(f"{state_file}: belongs to a run with {state['schedule']}; choose another --output")
        for part, saved in zip([model, *optimisers], state["parts"], strict=True):
            part.load_state_dict(saved)
        first, seconds, thresholds = state["step"], state["seconds"], state.get("thresholds", {})
    elif start:
        earlier, is_new = start_from(model, start)
        for name in _CONVOLUTIONS:
            optimisers[0].state[getattr(model, name)]["pace"] = torch.where(is_new[name], _NEW_PACE, 1.0)
        seconds, thresholds = earlier.seconds, earlier.thresholds
    began, random = time.process_time() - seconds, torch.Generator(lesson.device)

    def add_to_the_curve(done: int) -> None:
        point = json.dumps({"step": done, "seconds": round(seconds), **_held_out_scores(lesson, model, held_out)})
        print(lesson.network, point, flush=True)
        with (output / f"{lesson.network}.jsonl").open("a") as curve:
            print(point, file=curve)

    if first == 0:
        add_to_the_curve(0)
    for step in range(first, schedule.steps):
        random.manual_seed(1_000_003 * schedule.seed + step)
        count, side = lesson.batch_shape(step)
        lesson.losses(model, examples.draw(count * schedule.batches, side, random)).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        for group, rate in zip([group for each in optimisers for group in each.param_groups], rates, strict=True):
            group["lr"] = rate * schedule.factor(step)
        for optimiser in optimisers:
            optimiser.step()
            optimiser.zero_grad()

        done, seconds = step + 1, time.process_time() - began
        if done * _CURVE_POINTS % schedule.steps < _CURVE_POINTS:
            add_to_the_curve(done)
        if done % _SAVE_EVERY == 0 or done == schedule.steps:
            write_weights(output / f"{lesson.network}.npz", _weights_of(lesson, model, seconds, thresholds))
            parts = [each.state_dict() for each in (model, *optimisers)]
            unfinished = state_file.with_suffix(".partial")
            facts = {"schedule": vars(schedule), "step": done, "seconds": seconds, "thresholds": thresholds}
            torch.save(facts | {"parts": parts}, unfinished)
            unfinished.replace(state_file)
