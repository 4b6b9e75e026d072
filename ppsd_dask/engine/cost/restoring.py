"""The time that restoring takes: the restorer's own figure, at the pace that a trial shows on this machine."""

import dataclasses
import math
from functools import partial

from ...picture.geometry import Box, Grid, spread_boxes
from ...picture.source import Patch
from ..plan import Plan
from ..tiles import Tile
from .timing import pace, seconds_of, timed
from .windows import Windows

_TRIAL_SIDE, _CORNER = 256, 64
_DISTURBED = 1.2  # the ratio of two trials
_ENOUGH = 0.02  # of a restorer's figure. Beside less work than this, what every call costs is much


def _tile(plan: Plan, box: Box) -> Tile:
    return Tile.of(plan.source, box, plan.samples, dataclasses.replace(plan.settings.options, callback=None))


def _coded_parts(patch: Patch) -> list[Patch]:
    return [each for each in (patch, *(inset for _, inset in patch.insets)) if each.planes]


def _bare(plan: Plan, box: Box) -> tuple[Tile, Patch]:
    """A window without its halo."""
    tile, source = _tile(plan, box), plan.source
    window = tile.stored.grown(0, source.grid).clipped(Box.around(source.info.shape))
    return dataclasses.replace(tile, load_validity=None), source.loader(window)()


def _trial(plan: Plan, box: Box, *, starts_threads: bool) -> float:
    """On the costliest part of a window."""
    parts = [_bare(plan, each.moved(box)) for each in spread_boxes(box.shape, _TRIAL_SIDE, 2)]
    tile, patch = max(parts, key=lambda part: part[0].cost(part[1]))
    if not (figure := tile.cost(patch)):
        return 1.0
    top, left = tile.box[:2]
    corner, its_patch = _bare(plan, Box(top, left, top + _CORNER, left + _CORNER).clipped(tile.box))
    corner.restore(its_patch)  # loading kernels is not part of the cost

    def once() -> float:
        return max(seconds_of(partial(tile.restore, patch), starts_threads=starts_threads)[1], 1e-4) / figure

    # A run may have had to load one more kernel, or have been disturbed. Neither makes it quicker.
    quick, slow = sorted([once(), once()])
    return min(quick, once()) if slow > _DISTURBED * quick else quick


def _pace(plan: Plan, box: Box, patch: Patch, figure: float) -> float:
    settings, parts = plan.settings, _coded_parts(patch)
    options = settings.options
    families = [each.planes[0].quantiser[0] for each in parts]
    work = min(figure * min(1, _TRIAL_SIDE**2 / patch.box.area), _ENOUGH)
    kind = (
        (settings.method_tag, settings.functions, options.effort, options.strength > 1, options.strength < 1),
        options.denoiser if isinstance(options.denoiser, str) else None,
        (families[0], len(parts[0].planes), bool(parts[0].past), plan.info.coding.given),
        round(math.log(work / _ENOUGH, 4)),
    )
    return pace(repr(kind), partial(_trial, plan, box, starts_threads=families[0] in ("heic", "hevc")))


def _middle_tile(plan: Plan) -> Box:
    y, x, side = (plan.box.top + plan.box.bottom) // 2, (plan.box.left + plan.box.right) // 2, plan.settings.tile
    return Box(y, x, y + 1, x + 1).grown(0, Grid((side, side))).clipped(Box.around(plan.source.info.upright_shape))


def _pixels_with_halos(plan: Plan, middle: Tile, patch: Patch) -> float:
    """A region is restored in whole tiles, and a tile has no halo beyond the picture."""
    side, shape = plan.settings.tile, plan.source.info.upright_shape
    span = plan.box.grown(0, Grid((side, side))).clipped(Box.around(shape))
    halo = max(abs(outer - inner) for outer, inner in zip(patch.box, middle.stored, strict=True))
    return math.prod(
        end - start + halo * (2 * ((end - start - 1) // side) + (start > 0) + (end < length))
        for start, end, length in zip(span[:2], span[2:], shape, strict=True)
    )


def _by_paper(plan: Plan) -> float:
    from ..paper.run import plane_jobs

    patch = plan.source.loader(Box.around(plan.source.info.shape))()
    jobs = plane_jobs(plan.source, patch, plan.settings)
    return sum(job.seconds_per_iteration() * job.usual_iterations for job in jobs)


def restoring_seconds(plan: Plan, windows: Windows) -> float:
    """With the reading of its tiles."""
    if plan.is_by_paper:
        return _by_paper(plan)
    middle = _tile(plan, _middle_tile(plan))
    patch, loading = timed(middle.load, lambda _: ("loading", plan.info.format, plan.info.coding.codec))
    per_pixel = loading / patch.box.area
    if not plan.source.info.unchanged:
        parts = [(middle, patch) if box == middle.box else _bare(plan, box) for box in windows.boxes]
        figures = [tile.cost(each) for tile, each in parts]
        if most := max(figures):
            tile, costliest = parts[figures.index(most)]
            own_pace = _pace(plan, tile.box, costliest, most)
            per_pixel += own_pace * sum(figures) / sum(each.box.area for _, each in parts)
    return per_pixel * _pixels_with_halos(plan, middle, patch)
