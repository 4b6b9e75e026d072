"""The rows of an evaluation, as the command prints them."""

import math
from collections.abc import Sequence
from typing import Any

from ..errors import printable

Row = dict[str, Any]

_SCORES = ("psnr", "ssim", "psnr_b")
_COLUMNS = {
    "decoded_psnr": ("PSNR", ".2f"),
    "psnr": ("restored", ".2f"),
    "gain": ("gain", "+.2f"),
    "decoded_ssim": ("SSIM", ".4f"),
    "ssim": ("restored", ".4f"),
    "decoded_psnr_b": ("PSNR-B", ".2f"),
    "psnr_b": ("restored", ".2f"),
    "oracle_psnr": ("oracle PSNR", ".2f"),
}


def as_text(rows: Sequence[Row]) -> list[list[str]]:
    """A header, and a line for each row. Methods are named if there are several."""
    names = ["image", "codec", "method"] if len({row["method"] for row in rows}) > 1 else ["image", "codec"]
    columns = {key: column for key, column in _COLUMNS.items() if all(key in row for row in rows)}
    lines = [[*names, "bpp", *(title for title, _ in columns.values())]]
    for row in rows:
        figures = (format(row[key], form) for key, (_, form) in columns.items())
        lines.append([*(printable(row[name]) for name in names), f"{row['bpp']:.3f}" if row["bpp"] else "-", *figures])
    return lines


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def as_json(row: Row) -> Row:
    """The scores are grouped by picture. JSON has no infinity, so the PSNR of a perfect match is null."""
    groups = {"decoded": ("decoded_", _SCORES), "restored": ("", _SCORES), "oracle": ("oracle_", (*_SCORES, "sigma"))}
    return {
        **{name: row[name] for name in ("image", "codec", "method", "method_used", "bpp")},
        **{
            group: {name: _finite(row[prefix + name]) for name in names}
            for group, (prefix, names) in groups.items()
            if f"{prefix}psnr" in row
        },
        "gain": _finite(row["gain"]),
        "seconds": row["seconds"],
        "history": row["history"],
    }
