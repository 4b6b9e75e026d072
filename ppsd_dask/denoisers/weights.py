"""The networks' weights, as NumPy `.npz` files that hold no code. Naming them loads nothing heavy."""

import functools
import hashlib
import io
import itertools
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import SettingsError, printable, reason

FORMAT_VERSION = 2
KINDS = ("jpeg", "other", "blind", "detector", "texture")
# The shipped networks, each with its kind. A user's own network of a kind serves at every effort.
NETWORKS = {kind: kind for kind in KINDS} | {"jpeg-low": "jpeg", "jpeg-high": "jpeg", "other-low": "other"}
SHIPPED = Path(__file__).with_name("trained")
STARTS = ("classic", "thrifty")
_WIDEST = 256  # as `kernels.winograd.MOST_CHANNELS`


@dataclass(frozen=True)
class Weights:
    kind: str
    scales: tuple[int, ...]  # of each residual block: 1 is full resolution, 2 half
    arrays: dict[str, Any]
    seconds: float  # of training, with that of the weights it started from
    gates: tuple[float, ...] = ()  # of each residual block: the least salience of a cell that it works on
    start: str = "classic"  # the loop whose result it corrects
    thresholds: dict[str, tuple[float, ...]] = field(default_factory=dict)  # a detector's: pairs, by name
    sharp_chroma: bool = False  # it learned from sharp chroma alone, so `solver.chroma` softens its results

    def __post_init__(self) -> None:
        object.__setattr__(self, "gates", tuple(map(float, self.gates)) or (0.0,) * len(self.scales))

    @property
    def width(self) -> int:
        return len(self.arrays["head"])

    @property
    def reach(self) -> int:
        """How far from a pixel it looks: through the head, the blocks, the pooling and the tail."""
        return 1 + 2 * sum(self.scales) + max(self.scales) - 1 + self.scales[-1]


def _shapes(kind: str, blocks: int, width: int) -> dict[str, tuple[int, ...]]:
    return {
        "head": (width, 16, 3, 3),
        "blocks": (2 * blocks, width, width, 3, 3),
        "tail": (4 if kind == "detector" else 3, width, 3, 3),
        "places": (16, 16, width),
        "block_places": (8, 8, width),
        "conditions": (21 if kind == "blind" else 18, 48),
        "biases": (48, 2 * blocks + 1, width),
        **({"cell_in": (9, 16), "cell_out": (17, 2)} if kind == "jpeg" else {}),
    }


def _fits(weights: Weights) -> bool:
    width, scales = weights.width, (1, *weights.scales)
    return (
        weights.kind in KINDS
        and width in range(16, _WIDEST + 1, 16)
        and weights.start in STARTS
        and len(weights.gates) == len(weights.scales) > 0
        and all(len(pair) == 2 for pair in weights.thresholds.values())
        and {name: each.shape for name, each in weights.arrays.items()} == _shapes(weights.kind, len(scales) - 1, width)
        and all(each in (1, 2, 4) for each in scales)
        and all(max(pair) <= 2 * min(pair) for pair in itertools.pairwise(scales))
        and scales[-1] == (4 if weights.kind == "detector" else 1)
    )


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SettingsError(f"{printable(path)}: cannot be read as weights: {reason(error)}") from error


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def read_weights(path: Path, digest: str | None = None) -> Weights:
    import numpy as np

    content, name = _content(path), printable(path)
    if digest not in (None, _digest(content)):
        raise SettingsError(f"{name}: these are not the weights that the run began with")
    try:
        stored = dict(np.load(io.BytesIO(content)))
        if (version := int(stored.pop("version"))) not in range(1, FORMAT_VERSION + 1):
            raise SettingsError(f"{name}: weights of format {version}; this ppsd reads up to format {FORMAT_VERSION}")
        kind, scales, seconds = (stored.pop(key).tolist() for key in ("kind", "scales", "seconds"))
        use = json.loads(stored.pop("use").item()) if version > 1 else {}
        arrays = {key: each.astype(np.float32, order="C") for key, each in stored.items()}
        gates, start = tuple(map(float, use.get("gates", ()))), use.get("start", "classic")
        thresholds = {key: tuple(map(float, each)) for key, each in use.get("thresholds", {}).items()}
        weights = Weights(kind, tuple(scales), arrays, seconds, gates, start, thresholds, bool(use.get("sharp_chroma")))
        fits = _fits(weights)
    except SettingsError:
        raise
    except Exception as error:  # NumPy and zipfile fail in many ways
        raise SettingsError(f"{name}: damaged, or not a file of ppsd's weights") from error
    if not fits:
        raise SettingsError(f"{name}: its weights do not fit any of ppsd's networks")
    if not all(np.isfinite(each).all() for each in weights.arrays.values()):
        raise SettingsError(f"{name}: damaged: some of its weights are not finite")
    return weights


_read_once = functools.lru_cache(2 * len(NETWORKS))(read_weights)


def write_weights(path: Path, weights: Weights) -> None:
    import numpy as np

    facts = {"version": FORMAT_VERSION, "kind": weights.kind, "scales": weights.scales, "seconds": weights.seconds}
    facts["use"] = json.dumps({key: getattr(weights, key) for key in ("gates", "start", "thresholds", "sharp_chroma")})
    unfinished = path.with_suffix(".partial")
    with unfinished.open("wb") as file:
        np.savez(file, **facts, **weights.arrays)  # type: ignore[arg-type]
    unfinished.replace(path)


def _file_for(network: str, files: list[Path]) -> Path:
    """The only file of the network's kind; or, if the trainer named them all, its own or else its kind's."""
    if len(files) == 1:
        return files[0]
    kind, named = NETWORKS[network], {path.stem: path for path in files}
    if any(NETWORKS.get(name) != kind for name in named):
        raise SettingsError(f"{printable(files[0].parent)}: holds several weights for the {kind} network; name one")
    return named.get(network) or named.get(kind) or files[0]


@dataclass(frozen=True)
class WeightFiles:
    """The weights of a run. Workers load them for themselves, and the digests prove them the same."""

    digests: tuple[str, ...]  # in the order of NETWORKS
    own: tuple[str | None, ...]  # the user's files; None where the shipped ones serve

    @classmethod
    def find(cls, given: str | None = None) -> "WeightFiles":
        """`given` is a file that replaces the shipped one of its kind, or a folder of such files."""
        kinds: dict[str, list[Path]] = {}
        if given is not None:
            place = Path(given).absolute()
            for path in (place.is_dir() and sorted(place.glob("*.npz"))) or [place]:
                kinds.setdefault(read_weights(path).kind, []).append(path)
        own = {name: _file_for(name, kinds[kind]) if kind in kinds else None for name, kind in NETWORKS.items()}
        digests = tuple(_digest(_content(path or SHIPPED / f"{name}.npz")) for name, path in own.items())
        return cls(digests, tuple(str(path) if path else None for path in own.values()))

    @property
    def name(self) -> str:
        return _digest("".join(self.digests).encode())

    @property
    def own_digests(self) -> list[str]:
        return list(dict.fromkeys(digest for digest, path in zip(self.digests, self.own, strict=True) if path))

    def load(self, name: str) -> Weights:
        number = list(NETWORKS).index(name)
        return _read_once(Path(self.own[number] or SHIPPED / f"{name}.npz"), self.digests[number])


@functools.cache
def shipped_weights() -> WeightFiles:
    return WeightFiles.find()
