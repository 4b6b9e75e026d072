"""The operating point of an HEVC or AV1 picture, from its traced headers."""

import numpy as np

from ...errors import UnreadableError
from ...picture.codings.recoded import RecodedCoding, avif_coding, hevc_coding
from ...picture.colour import SEPARATE, ColourSpace, from_matrix_code
from ..native.ffmpeg import Headers


def first(headers: Headers, name: str, default: int = 0) -> int:
    return headers[name][0] if headers[name] else default


def _colour(headers: Headers, channels: int, matrix: int | None) -> ColourSpace:
    return (
        SEPARATE
        if channels < 3
        else from_matrix_code(first(headers, "matrix_coefficients", 2) if matrix is None else matrix)
    )


def read_hevc_coding(headers: Headers, channels: int, matrix: int | None = None) -> RecodedCoding:
    if not (headers["slice_qp_delta"] and headers["init_qp_minus26"]):
        raise UnreadableError("damaged, or coded with something other than HEVC")
    qp = 26 + float(np.mean(headers["init_qp_minus26"]) + np.mean(headers["slice_qp_delta"]))
    factors = {1: (2, 2), 2: (1, 2)}.get(first(headers, "chroma_format_idc"), (1, 1))
    adaptive, lossless = (bool(first(headers, f"{name}_enabled_flag")) for name in ("cu_qp_delta", "transquant_bypass"))
    return hevc_coding(qp, _colour(headers, channels, matrix), factors, adaptive=adaptive, lossless=lossless)


def read_av1_coding(headers: Headers, channels: int, matrix: int | None) -> RecodedCoding:
    if not headers["base_q_idx"]:
        raise UnreadableError("damaged: it holds no AV1 frame")
    profile = first(headers, "seq_profile")
    across, down = (first(headers, "subsampling_x", profile != 1), first(headers, "subsampling_y", profile == 0))
    return avif_coding(
        float(np.mean(headers["base_q_idx"])), _colour(headers, channels, matrix), (1 + down, 1 + across)
    )
