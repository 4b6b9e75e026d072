"""Pictures that were coded and restored once, and are cached in shards: that costs more than learning from them."""

from pathlib import Path

import numpy as np

from ppsd_dask.denoisers.weights import KINDS, NETWORKS
from ppsd_dask.picture.geometry import Box
from ppsd_dask.readers import Limits, open_source
from ppsd_dask.solver.features import Setting
from ppsd_dask.solver.options import SolverOptions
from ppsd_dask.solver.planes import CodedPicture, decode_planes, restore_planes, setting_of

from .coded import as_jpeg, as_other, from_a_camera
from .originals import Originals, from_film, out_of_focus, through_a_lens
from .pasts import draw_with_past, last_file

FIXED_POINT = 64
CELL = 8
_SIDE, _DETECTOR_SIDE = 176, 160
_SOFT_SHARE = 0.09  # else the networks sharpen what a lens left soft
_CAMERA_SHARE = 0.08  # else they restore fine detail and chroma that the original never had
_GREY_SHARES = {"jpeg": 0.45, "jpeg-high": 0.68, "other": 0.15}
_FILM_SHARES = {"jpeg": 0, "jpeg-high": 0.3, "other": 0}
_SETTING = [("family", "U8"), ("layout", "U8"), ("steps", "f4", (2, 8, 8)), ("factors", "i2", (2,))]
_PICTURES = [(name, kind, (3, _SIDE, _SIDE)) for name, kind in (("truth", "u1"), ("restored", "i2"), ("decoded", "i2"))]
_RESTORING = [*_PICTURES, *_SETTING, ("error", "f4")]
_PAST = [("past", "f4", (3,))]
_DETECTING = [
    ("decoded", "u1", (3, _DETECTOR_SIDE, _DETECTOR_SIDE)),
    ("damaged", "f4", (_DETECTOR_SIDE // CELL,) * 2),
    *_SETTING,
    *_PAST,
]


def setting_in(example: np.ndarray) -> Setting:
    return Setting(str(example["family"]), str(example["layout"]), example["steps"], tuple(example["factors"]))


def _channels(image: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.atleast_3d(image), 2, 0)


def _open(data: bytes, fields: list):
    """An example with its setting filled in, the file's patch, and its channels as decoded, before clipping."""
    source = open_source(data, Limits())
    patch, example = source.loader(Box.around(source.info.shape))(), np.zeros((), fields)
    setting = setting_of(patch.planes, source.info.colour_channels, patch.colour.has_chroma)
    for name, *_ in _SETTING:
        example[name] = getattr(setting, name)
    if not patch.planes:
        return example, patch, _channels(patch.carried).astype(np.float32)
    return example, patch, np.array(patch.colour.merge(decode_planes(patch.planes, patch.box.shape)))


def start_of(network: str) -> str:
    """The loop whose result this network is taught to correct."""
    return "thrifty" if NETWORKS[network] in ("jpeg", "other") else "classic"


def _restoring(truth: np.ndarray, data: bytes, fields: list, network: str) -> np.ndarray:
    example, patch, decoded = _open(data, fields)
    restored = decoded
    if patch.planes:
        picture = CodedPicture(patch.planes, patch.box.shape, patch.colour, truth.ndim == 3, patch.box)
        options = SolverOptions("high" if network.endswith("-high") else "medium")
        planes, _ = restore_planes(picture, picture.loop_options(options, start_of(network)))
        restored = np.clip(patch.colour.merge(planes), 0, 255)
    example["truth"], example["restored"] = _channels(truth), np.rint(FIXED_POINT * restored)
    example["decoded"] = np.rint(FIXED_POINT * np.clip(decoded, -500, 500))
    example["error"] = np.mean(np.square(restored - example["truth"]))
    return example


def _single_generation(random: np.random.Generator, originals: Originals, network: str) -> np.ndarray:
    is_jpeg = NETWORKS[network] == "jpeg"
    while True:
        optics = random.random()
        image = originals.draw(random, _SIDE, grey=random.random() < _GREY_SHARES[network])
        if optics < _SOFT_SHARE:
            image = (through_a_lens if optics < _SOFT_SHARE / 3 else out_of_focus)(random, image)
        elif optics < _SOFT_SHARE + _FILM_SHARES[network]:
            image = from_film(random, image)
        if random.random() < _CAMERA_SHARE:
            image = from_a_camera(random, image)
        example = _restoring(image, (as_jpeg if is_jpeg else as_other)(random, image), _RESTORING, network)
        if example["family"] != "lossless":
            return example


def _blind(random: np.random.Generator, originals: Originals) -> np.ndarray:
    """A few are clean and yet said to be damaged, as after a false alarm."""
    is_clean = random.random() < 0.07
    drawn = draw_with_past(random, originals, _SIDE, is_clean=is_clean)
    example = _restoring(drawn.truth, last_file(random, drawn.image), _RESTORING + _PAST, "blind")
    example["past"] = drawn.past.conditions()
    example["error"] += 12 if is_clean else 1  # the loss is relative to it
    return example


def _detecting(random: np.random.Generator, originals: Originals) -> np.ndarray:
    while True:
        drawn = draw_with_past(random, originals, _DETECTOR_SIDE, is_clean=random.random() < 0.42)
        example, _, decoded = _open(last_file(random, drawn.image), _DETECTING)
        example["decoded"], example["past"] = np.rint(np.clip(decoded, 0, 255)), drawn.past.conditions()
        before = _channels(drawn.image).astype(np.float32)
        earlier, last = (np.mean(np.square(before - each)) for each in (_channels(drawn.truth), example["decoded"]))
        # Damage that is slight, or that the last coding drowns, is neither worth finding nor wrong to find.
        if not drawn.damaged.any() or earlier > max(3, 0.6 * last):
            example["damaged"] = drawn.damaged.reshape(-1, CELL, _DETECTOR_SIDE // CELL, CELL).mean(axis=(1, 3))
            return example


def _example(network: str, originals: Originals, number: int, held_out: bool) -> np.ndarray:
    kind = NETWORKS[network]
    random = np.random.default_rng([number, held_out, KINDS.index(kind)])
    if kind in ("jpeg", "other"):
        return _single_generation(random, originals, network)
    return _blind(random, originals) if kind == "blind" else _detecting(random, originals)


def shards(
    network: str, originals: Originals, cache: Path, count: int, size: int, *, held_out: bool
) -> list[np.ndarray]:
    """Memory maps of `size` examples each. Those that the cache lacks are made first."""
    folder = cache / network
    paths = [folder / f"{'held-out' if held_out else 'train'}-{number}.npy" for number in range(count)]
    for number, path in enumerate(paths):
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(".partial.npy")
            np.save(unfinished, [_example(network, originals, size * number + each, held_out) for each in range(size)])
            unfinished.replace(path)
            print(f"made {path}", flush=True)
    return [np.load(path, mmap_mode="r") for path in paths]
