"""At effort `high`, a JPEG goes round twice: the network's first correction pilots a second, denser loop."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.filters import fit_to
from .dct_cells import QuantisedPlane
from .evidence import Past
from .learned import Colours, refine
from .options import Options
from .planes import CodedPlane, LastStage, restore_planes

# Of the second loop's luma and the network's second result; the first has the rest. See workflows.fitting.rounds.
SHARES = 0.21, 0.5


def _blended(first: list[np.ndarray], stage: LastStage, looped: list[np.ndarray]) -> list[np.ndarray]:
    """All three agree with the file, and so does their mean. The piloted luma already holds some of the correction."""
    second, (loop_share, second_share) = stage(looped), SHARES
    rivals = looped[0], *second[1:]
    return [
        old + loop_share * (rival - old) + second_share * (new - old)
        for old, rival, new in zip(first, rivals, second, strict=True)
    ]


def prepare_learned_stage(
    planes: Sequence[CodedPlane],
    shape: tuple[int, int],
    *,
    colour: Colours,
    is_rgb: bool,
    past: Past | None,
    options: Options,
) -> tuple[Options, LastStage]:
    """The options for the loop, and the stage that follows it."""
    stage, luma = partial(refine, planes, colour=colour, is_rgb=is_rgb, past=past), planes[0]
    if options.effort != "high" or past or not isinstance(luma, QuantisedPlane) or luma.factors != (1, 1):
        return options, partial(stage, options=options)
    quick = replace(options, effort="medium", strength=1, callback=None)
    looped = restore_planes(planes, shape, quick, has_chroma=colour.has_chroma)[0]
    first = stage(looped, options=quick)
    options = replace(options, foresight=fit_to(first[0] - looped[0], luma.shape))
    return options, partial(_blended, first, partial(stage, options=options))
