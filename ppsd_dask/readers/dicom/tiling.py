"""Where each frame of a slide's level belongs: in which optical path, focal plane, row and column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import UnreadableError
from .header import Header, first_of

_POSITION = "PlanePositionSlideSequence"
_MOST_GAPS = 1000  # for each stored tile; a header can claim any size at no cost
_FEW_TILES = 2**16


@dataclass(frozen=True)
class Tiling:
    frames: np.ndarray  # (paths, depths, rows, columns): each tile's number among all the files' frames, or -1
    paths: list[str]
    depths: list[float]  # in microns


def _grid(header: Header) -> tuple[int, int]:
    (height, width), (down, across) = header.whole_shape, header.frame_shape
    return -(-height // down), -(-width // across)


def _path_names(header: Header) -> list[str]:
    return [str(each.get("OpticalPathIdentifier")) for each in header.dataset.get("OpticalPathSequence") or ()] or [""]


def _in_full(header: Header) -> list[tuple[str, float, int, int]]:
    """The frames run along rows, then down, then through the focal planes and the optical paths."""
    paths, first = _path_names(header), header.number("ConcatenationFrameOffsetNumber")
    shape = len(paths), header.number("TotalPixelMatrixFocalPlanes") or 1, *_grid(header)
    if first + header.frames > np.prod(shape, dtype=float):
        raise UnreadableError("damaged: it has more frames than its size has room for")
    top = first_of(header.dataset, "TotalPixelMatrixOriginSequence", "ZOffsetInSlideCoordinateSystem")
    top = float(top or header.of_frame(0, _POSITION, "ZOffsetInSlideCoordinateSystem") or 0)
    step = 1000 * float(header.of_frame(0, "PixelMeasuresSequence", "SpacingBetweenSlices") or 0) or 1
    places = np.transpose(np.unravel_index(np.arange(first, first + header.frames), shape)).tolist()
    return [(paths[path], top + depth * step, row, column) for path, depth, row, column in places]


def _as_listed(header: Header) -> list[tuple[str, float, int, int]]:
    places, (down, across), usual_path = [], header.frame_shape, _path_names(header)[0]
    for frame in range(header.frames):
        top = int(header.of_frame(frame, _POSITION, "RowPositionInTotalImagePixelMatrix") or 0) - 1
        left = int(header.of_frame(frame, _POSITION, "ColumnPositionInTotalImagePixelMatrix") or 0) - 1
        if top % down or left % across:
            raise UnreadableError("its tiles overlap or lie on no grid, and ppsd does not stitch them")
        path = header.of_frame(frame, "OpticalPathIdentificationSequence", "OpticalPathIdentifier") or usual_path
        depth = float(header.of_frame(frame, _POSITION, "ZOffsetInSlideCoordinateSystem") or 0)
        places.append((str(path), depth, top // down, left // across))
    return places


def _is_full(header: Header) -> bool:
    has_positions = header.of_frame(0, _POSITION, "RowPositionInTotalImagePixelMatrix") is not None
    return header.dataset.get("DimensionOrganizationType") == "TILED_FULL" or not has_positions


def find_tiling(files: Sequence[Header]) -> Tiling:
    """`files` are those of one level."""
    rows, columns = _grid(files[0])
    places = [place for each in files for place in (_in_full(each) if _is_full(each) else _as_listed(each))]
    # A scanner that follows the tissue's surface gives each tile of one plane a depth of its own.
    most_depths = sum(each.number("TotalPixelMatrixFocalPlanes") or each.frames for each in files)
    has_layers = len({(path, row, column) for path, _, row, column in places}) < len(places)
    if not has_layers or len({place[1] for place in places}) > most_depths:
        places = [(path, 0, row, column) for path, _, row, column in places]
    paths, depths = list(dict.fromkeys(place[0] for place in places)), sorted({place[1] for place in places})
    if len(paths) * len(depths) * rows * columns > max(_FEW_TILES, _MOST_GAPS * len(places)):
        raise UnreadableError(f"damaged: it claims {rows * columns:,} tiles a plane, and holds {len(places):,} in all")
    frames = np.full((len(paths), len(depths), rows, columns), -1, np.int64)
    layers = {depth: number for number, depth in enumerate(depths)}
    for number, (path, depth, row, column) in reversed(list(enumerate(places))):
        if 0 <= row < rows and 0 <= column < columns:
            frames[paths.index(path), layers[depth], row, column] = number
    if all(map(_is_full, files)) and (frames < 0).any():
        is_part = "ConcatenationUID" in files[0].dataset
        raise UnreadableError(
            "it is spread over several files, and some are missing; name the folder that holds them all"
            if is_part
            else "damaged: it has fewer frames than its size needs"
        )
    return Tiling(frames, paths, depths)
