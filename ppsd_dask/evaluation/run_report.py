"""The page about a real run, which has no originals: counts, failures, and where the pictures changed most."""

import contextlib
import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ..datasets.outcomes import Summary, statuses_in
from ..engine.opening import first_plane
from ..engine.settings import Settings
from ..engine.tiles import Tile
from ..errors import PpsdError, printable
from ..picture.geometry import Box, spread_boxes
from ..picture.limits import Limits
from ..picture.pixels import PixelSource
from ..picture.source import Samples, Source
from ..readers import open_source
from ..solver.options import Options
from ..storage.ownership import Claim
from ..writers.fitting import fit_pixels
from . import page
from .page_files import SIGN
from .run_sample import RunSample

_SIDE = 256
_MOST_SHOWN = 12
_MOST_FAILURES = 1000


class _Crop(NamedTuple):
    change: float  # root mean square
    name: str
    box: Box
    before: np.ndarray
    after: np.ndarray


def _as_shown(source: Source, box: Box) -> np.ndarray:
    """8-bit RGB, on white."""
    plain = PixelSource(source.info, source.decoded, None)
    pixels, info = Tile.of(plain, box, Samples.of_bits(8), Options()).restore()[0], source.info
    pixels = fit_pixels("jpeg", pixels[..., : info.colour_channels + (not info.has_bands)], info)[0]
    pixels = fit_pixels("png", pixels, info)[0]
    return pixels.repeat(3 // pixels.shape[2], axis=2)


def _most_changed(name: str, result: str, settings: Settings) -> _Crop:
    limits = Limits(settings.max_pixels, salvage=settings.salvage)
    sources = [first_plane(open_source(each, limits), None) for each in (name, result)]
    if settings.depth == "native":
        native = sources[0].info.samples.unshifted
        if sources[1].info.samples == Samples.of_bits(8 * native.dtype.itemsize):  # the file does not tell its white
            sources[1].info = dataclasses.replace(sources[1].info, samples=native)
    crops = []
    for box in spread_boxes(sources[0].info.upright_shape, _SIDE, 5):
        before, after = (_as_shown(each, box) for each in sources)
        crops.append(
            _Crop(float(np.sqrt(np.mean(np.square(after.astype(np.float32) - before)))), name, box, before, after)
        )
    return max(crops, key=lambda crop: crop.change)


def _comparisons(sample: RunSample, settings: Settings) -> str:
    crops = []
    for name, result in sample.pairs:
        with contextlib.suppress(PpsdError):  # it was moved or changed since
            crops.append(_most_changed(name, result, settings))
    shown = sorted((crop for crop in crops if crop.change), key=lambda crop: -crop.change)[:_MOST_SHOWN]
    lead = f"<h2>Where the pictures changed most</h2>\n<p>From a sample of {len(crops)} results.</p>\n" * bool(shown)
    return lead + "".join(
        page.comparison(
            printable(crop.name.rpartition("/")[2]),
            f"at x={crop.box.left}, y={crop.box.top}; changed by {crop.change:.1f} levels RMS",
            crop.before,
            crop.after,
            zoom=2,
        )
        for crop in shown
    )


def write_run_report(to: Claim, summary: Summary, sample: RunSample, settings: Settings) -> None:
    body = f"<p>{summary.megapixels:,.1f} megapixels in {summary.seconds:,.1f} s. Method: {settings.method_tag}.</p>\n"
    body += page.table(
        [["status", "files"], *([each, f"{summary.counts[each]:,}"] for each in statuses_in(summary.counts))], "counts"
    )
    if summary.failed:
        rows = [[printable(name), cause] for name, cause in itertools.islice(summary.failed.items(), _MOST_FAILURES)]
        body += "<h2>Failures</h2>\n" + page.table([["input", "cause"], *rows], "texts")
        body += "<p><code>ppsd status --failed</code> lists them all.</p>\n" * (len(summary.failed) > len(rows))
    body += _comparisons(sample, settings)
    if sample.messages:
        rows = [[printable(name), text] for name, text in sample.messages]
        body += "<h2>The first messages</h2>\n" + page.table([["input", "message"], *rows], "texts")
    to.check()
    page.write_page(to.location, "ppsd run", body, SIGN)
