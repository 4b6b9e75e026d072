"""The estimate of PSNR against the truth, on data/score at random settings."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import spearmanr

from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.formats import Limits, open_source
from ppsd_dask.history.estimate import estimated_psnr
from ppsd_dask.history.examine import examine

from ..fitting.estimate_examples import CODERS, Example, coded_example
from ..markdown import print_table, row
from .measure import cpu_seconds
from .studies import run_studies

_FLOORS = {**dict.fromkeys(CODERS, 1.0), "JPEG": 0.7, "past": 2.0}
_HIGHEST = 60.0  # dB; beyond it, a file is as good as lossless


def examples(originals: list[np.ndarray]) -> Iterator[Example]:
    random = np.random.default_rng(0)
    for number, original in enumerate(originals):
        yield from (coded_example(random, kind, str(number), original) for kind in (*_FLOORS, "past"))


def errors(originals: list[np.ndarray]) -> None:
    """Every file is searched for a past, so false and missed pasts count."""
    weights, kinds, scores, seconds = WeightFiles.find(), [], [], []
    for example in examples(originals):
        source = examine(open_source(example.data, Limits()), weights)
        kinds.append(example.kind)
        scores.append((10 * np.log10(255**2 / max(example.errors.mean(), 1e-9)), estimated_psnr(source)))
        seconds.append(cpu_seconds(estimated_psnr, source))
    truth, estimate = np.minimum(scores, _HIGHEST).T
    misses, chosen = np.abs(estimate - truth), {kind: np.equal(kinds, kind) for kind in _FLOORS}
    print_table(
        ["", "mean error, dB", "floor", "", "90% are within", "CPU ms"],
        (
            [
                *row(kind, misses[each].mean(), "<=", _FLOORS[kind]),
                np.quantile(misses[each], 0.9),
                round(1000 * np.median(np.array(seconds)[each])),
            ]
            for kind, each in chosen.items()
        ),
    )
    print_table(["", "all files", "floor", ""], [row("rank correlation", spearmanr(truth, estimate)[0], ">=", 0.95)])


if __name__ == "__main__":
    run_studies(__doc__, errors)
