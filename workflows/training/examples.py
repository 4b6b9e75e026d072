"""Images that were coded and restored once, and are cached in shards: that costs more than learning from them."""

import functools
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from ppsd_dask.cli import tune_process
from ppsd_dask.denoisers.weights import KINDS, NETWORKS, WeightFiles
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.geometry import Box
from ppsd_dask.solver.detail import Cells
from ppsd_dask.solver.features import CONDITIONS, Past, Setting, opponent
from ppsd_dask.solver.options import SolverOptions
from ppsd_dask.solver.planes import CodedPicture, StoredPlane, decode_planes, setting_of
from ppsd_dask.solver.restorers import Classic, Restorer, choose_restorer

from . import rendered
from .coded import as_jpeg, as_other, from_a_camera
from .originals import Originals, from_film, out_of_focus, through_a_lens, with_soft_chroma
from .pasts import draw_with_past, last_file, squared_error

FIXED_POINT = 64
CELL = 8
_SIDE, _DETECTOR_SIDE = 176, 160
_SOFT_SHARE = 0.09  # else the networks sharpen what a lens left soft
_CAMERA_SHARE = 0.06  # else they restore fine detail and chroma that the original never had
_SOFT_CHROMA_SHARE = 0.3  # so that they learn to tell from each image how sharp its chroma was
_GREY_SHARES = {"jpeg": 0.36, "jpeg-low": 0.3, "jpeg-high": 0.5, "other": 0.13, "other-low": 0.13}
_FILM_SHARES = {"jpeg": 0.06, "jpeg-low": 0.08, "jpeg-high": 0.25, "other": 0.04, "other-low": 0.04}
_DRAWINGS = rendered.text, rendered.scanned_text, rendered.drawing, rendered.cartoon, rendered.screenshot
_DRAWINGS += rendered.cartoon, rendered.plot, rendered.land_map, rendered.gradient
# Earlier damage counts for nothing, and in full, where it adds these shares to the last coding's own squared error.
_EXCESS = (0.1, 0.5)

_SETTING = [
    ("group", "U16"),  # for the held-out curve
    ("family", "U8"),
    ("layout", "U8"),
    ("steps", "f4", (8, 8)),
    ("low_steps", "f4", (2,)),
    ("conditions", "f4", (2, CONDITIONS)),  # as it is, and transposed
    ("past", "f4", (3,)),
]
_RESTORING = [
    *((name, kind, (_SIDE, _SIDE, 3)) for name, kind in (("truth", "u1"), ("restored", "i2"), ("decoded", "i2"))),
    ("salience", "f4", (_SIDE // 16,) * 2),
    ("error", "f4"),
    ("is_drawn", "?"),
    *_SETTING,
]
_DETECTING = [
    ("decoded", "u1", (_DETECTOR_SIDE, _DETECTOR_SIDE, 3)),
    ("damaged", "f4", (_DETECTOR_SIDE // CELL,) * 2),
    *_SETTING,
]


def _new_example(fields: list, setting: Setting, group: str) -> np.ndarray:
    example = np.zeros((), fields)
    example["group"], example["family"], example["layout"] = group, setting.family, setting.layout
    example["steps"], example["low_steps"] = setting.steps[0], setting.low_steps()
    example["conditions"] = setting.conditions(), setting.transposed().conditions()
    return example


def open_coded(data: bytes) -> tuple[CodedPicture, Setting, np.ndarray]:
    """Return a file's planes, how they were coded, and its (H, W, C) pixels as decoded, before clipping."""
    source = open_source(data, Limits())
    patch, count = source.loader(Box.around(source.info.shape))(), source.info.colour_channels
    setting = setting_of(patch.planes, count, patch.colour.has_chroma)
    planes = patch.planes or [StoredPlane(each) for each in np.moveaxis(patch.carried, 2, 0).astype(np.float32)]
    picture = CodedPicture(planes, patch.box.shape, patch.colour, count == 3, patch.box)
    return picture, setting, np.dstack(patch.colour.merge(decode_planes(planes, picture.shape)))


def start_of(network: str) -> str:
    """Return the loop whose result this network is taught to correct."""
    return "thrifty" if NETWORKS[network] in ("jpeg", "other") else "classic"


def _restorer(random: np.random.Generator, network: str, picture: CodedPicture, past: Past | None) -> Restorer:
    """Return what runs before the network."""
    if network == "texture":
        effort = str(random.choice(["low", "medium"], p=[0.15, 0.85]))
        return choose_restorer(
            SolverOptions(effort, weights=WeightFiles.find() if past or effort != "low" else None), past
        )
    return Classic(picture.loop_options(SolverOptions(network.partition("-")[2] or "medium"), start_of(network)))


def _restoring(
    random: np.random.Generator, network: str, truth: np.ndarray, data: bytes, group: str, past: Past | None = None
) -> np.ndarray:
    picture, setting, decoded = open_coded(data)
    planes, _ = _restorer(random, network, picture, past).restore(picture)
    restored = np.clip(np.dstack(picture.colour.merge(planes)), 0, 255)
    if network == "texture":
        setting = replace(setting, past=past).with_past_in_its_steps()
    example = _new_example(_RESTORING, setting, group)
    example["truth"], example["restored"] = np.atleast_3d(truth), np.rint(FIXED_POINT * restored)
    example["decoded"] = np.rint(FIXED_POINT * np.clip(decoded, -500, 500))
    example["error"] = np.mean(np.square(restored - example["truth"]))
    channels = np.moveaxis(decoded, 2, 0)
    example["salience"] = Cells(list(opponent(channels) if len(channels) == 3 else channels)).salience
    if past:
        example["past"] = past.conditions()
    return example


def _single_generation(random: np.random.Generator, originals: Originals, network: str) -> np.ndarray:
    while True:
        optics, grey = random.random(), random.random() < _GREY_SHARES[network]
        image, group = originals.draw(random, _SIDE, grey=grey), "grey" if grey else "sharp chroma"
        if optics < _SOFT_SHARE:
            image = (through_a_lens if optics < _SOFT_SHARE / 3 else out_of_focus)(random, image)
        elif optics < _SOFT_SHARE + _FILM_SHARES[network]:
            image = from_film(random, image)
        if not grey and random.random() < _SOFT_CHROMA_SHARE:
            image, group = with_soft_chroma(image, random.uniform(0.45, 1.5)), "soft chroma"
        if random.random() < _CAMERA_SHARE:
            image = from_a_camera(random, image)
        data = (as_jpeg if NETWORKS[network] == "jpeg" else as_other)(random, image)
        if (example := _restoring(random, network, image, data, group))["family"] != "lossless":
            return example


def _blind(random: np.random.Generator, originals: Originals, network: str = "blind") -> np.ndarray:
    """A few are clean and yet said to be damaged, as after a false alarm."""
    is_clean = network == "blind" and random.random() < 0.1
    drawn = draw_with_past(random, originals, _SIDE, is_clean=is_clean)
    data, group = last_file(int(random.integers(2**32)), drawn.image), "clean" if is_clean else "damaged"
    example = _restoring(random, network, drawn.truth, data, group, drawn.past)
    example["error"] += 10 if is_clean and example["family"] == "lossless" else 1  # the loss is relative to it
    return example


def _texture(random: np.random.Generator, originals: Originals) -> np.ndarray:
    """Drawings and text are there to be left as they are."""
    kind, grey = random.random(), random.random() < 0.1
    if kind < 0.08:
        return _blind(random, originals, "texture")
    is_drawn = kind > 0.84
    if is_drawn:
        image = _DRAWINGS[random.integers(len(_DRAWINGS))](random, _SIDE)
    else:
        image = originals.reduced_photo(random, _SIDE) if kind < 0.45 else originals.photo(random, _SIDE, grey=False)
    image = np.ascontiguousarray(image[..., 1] if grey else image)
    data = (as_jpeg if random.random() < 0.8 else as_other)(random, image)
    example = _restoring(random, "texture", image, data, "drawn" if is_drawn else "photo")
    example["is_drawn"] = is_drawn
    return example


def _detecting(random: np.random.Generator, originals: Originals) -> np.ndarray:
    drawn = draw_with_past(random, originals, _DETECTOR_SIDE, is_clean=random.random() < 0.42)
    seed, truth, share = int(random.integers(2**32)), np.atleast_3d(drawn.truth), 0.0
    _, setting, decoded = open_coded(last_file(seed, drawn.image))
    decoded = np.rint(np.clip(decoded, 0, 255))
    if drawn.damaged.any():
        once = np.clip(open_coded(last_file(seed, drawn.truth))[2], 0, 255)
        total, own = (squared_error(truth[drawn.damaged], each[drawn.damaged]) for each in (decoded, once))
        share = np.interp(np.log(max((total - own) / (own + 5), 1e-3)), np.log(_EXCESS), (0, 1))
    group = ("damaged " if drawn.damaged.any() else "clean ") + (
        "lossless" if setting.family == "lossless" else "lossy"
    )
    example = _new_example(_DETECTING, setting, group)
    example["decoded"], example["past"] = decoded, drawn.past.conditions()
    example["damaged"] = share * drawn.damaged.reshape(-1, CELL, _DETECTOR_SIDE // CELL, CELL).mean(axis=(1, 3))
    return example


def _example(network: str, originals: Originals, seed: Sequence[int]) -> np.ndarray:
    kind = NETWORKS[network]
    random = np.random.default_rng([*seed, KINDS.index(kind)])
    if kind in ("jpeg", "other"):
        return _single_generation(random, originals, network)
    return {"blind": _blind, "detector": _detecting, "texture": _texture}[kind](random, originals)


def _make_shard(network: str, originals: Originals, size: int, seed: Sequence[int], number: int, path: Path) -> None:
    unfinished = path.with_suffix(".partial.npy")
    np.save(unfinished, [_example(network, originals, [size * number + each, *seed]) for each in range(size)])
    unfinished.replace(path)


def shards(
    network: str, originals: Originals, folder: Path, count: int, size: int, seed: Sequence[int], workers: int = 1
) -> list[np.ndarray]:
    """Return memory maps of `size` examples each. Those that the folder lacks are made first."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{'-'.join(map(str, seed))}-{number}.npy" for number in range(count)]
    missing = {number: path for number, path in enumerate(paths) if not path.exists()}
    make = functools.partial(_make_shard, network, originals, size, seed)
    if workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), tune_process) as pool:
            list(pool.map(make, missing, missing.values()))
    else:
        list(map(make, missing, missing.values()))
    return [np.load(path, mmap_mode="r") for path in paths]
