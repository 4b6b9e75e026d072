"""The shares in which `high` blends its two rounds, for solver/rounds.py. Run it again after training `jpeg`."""

import numpy as np

from ppsd_dask.denoisers.weights import WeightFiles
from ppsd_dask.picture.geometry import Box
from ppsd_dask.readers import Limits, open_source
from ppsd_dask.solver.learned import refine
from ppsd_dask.solver.options import Options
from ppsd_dask.solver.planes import restore_planes
from ppsd_dask.solver.rounds import prepare_learned_stage

from ..pictures import saved
from .crops import varied_crop

_QUALITIES = 10, 20, 30, 40, 75


def _rounds(file: bytes) -> np.ndarray:
    """The first round's result, then the second loop's and the second round's."""
    source = open_source(file, Limits())
    patch, weights = source.loader(Box.around(source.info.shape))(), WeightFiles.find()
    facts, medium = {"colour": patch.colour, "is_rgb": False, "past": None}, Options(weights=weights)
    high = prepare_learned_stage(patch.planes, patch.box.shape, **facts, options=Options("high", weights=weights))[0]
    loops = [restore_planes(patch.planes, patch.box.shape, each, has_chroma=False)[0] for each in (medium, high)]
    first = refine(patch.planes, loops[0], **facts, options=medium)
    return np.reshape([first, loops[1], refine(patch.planes, loops[1], **facts, options=high)], (3, -1))


def main() -> None:
    moves, wanted = [], []
    for seed in range(40):
        original = varied_crop(seed, colour=False)
        first, *later = _rounds(saved(original, "JPEG", quality=_QUALITIES[seed % len(_QUALITIES)]))
        error = original.ravel() - first
        moves.append((later - first) / np.linalg.norm(error))
        wanted.append(error / np.linalg.norm(error))
    print("SHARES =", np.linalg.lstsq(np.hstack(moves).T, np.hstack(wanted))[0].round(2))


if __name__ == "__main__":
    main()
