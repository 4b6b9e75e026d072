"""Pixels that hold no data: under a mask, equal to the nodata value, or in a tile that was never stored."""

from dataclasses import dataclass

import numpy as np

MARGIN = 2  # valid pixels this near to invalid ones are left as decoded, so that nothing bleeds into them


def _grown(marked: np.ndarray) -> np.ndarray:
    for _ in range(MARGIN):
        padded = np.pad(marked, 1)
        rows = padded[:-2] | padded[1:-1] | padded[2:]
        marked = rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
    return marked


@dataclass(frozen=True)
class Validity:
    """Of one window."""

    valid: np.ndarray  # (H, W) of bool, by the mask and the stored tiles
    decoded: np.ndarray | None  # (H, W, C) as any reader gives it; None if nothing needs protecting
    mask: np.ndarray | None = None  # the file's own, which the result carries on

    def protect(
        self, pixels: np.ndarray, decoded: np.ndarray, inside: tuple[slice, slice], nodata: float | None
    ) -> None:
        """Undo the restoring of `pixels` where there is no data. `decoded` and `nodata` are on their scale."""
        is_blank = np.isnan(decoded) if nodata is None else np.isnan(decoded) | (decoded == nodata)
        kept = _grown(~self.valid | is_blank.all(axis=2))[inside][..., None] | is_blank[inside]
        if nodata is not None:
            kept |= pixels == nodata  # a measurement must not turn into the mark for none
        np.copyto(pixels, decoded[inside], where=kept)
