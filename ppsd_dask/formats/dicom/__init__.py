"""DICOM: a whole-slide image, as a file or a folder of levels, and other frames as an image or a stack.

Metadata is chosen attribute by attribute, so none of a patient's gets into a result.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...codecs.base import Codec
from ...errors import WARNING, UnreadableError, reading
from ...picture.limits import Limits
from ...picture.metadata import Axis, Channel, Metadata
from ...picture.source import Info, Payload, Source, colour_of, further
from ...storage import Location, absolute
from ..table import SLIDE_LABEL
from ..tiff.page import Page, source_of_pages
from .frames import FILE_BITS, Frames, find_tiling, frame_bounds, in_whole_bytes
from .header import AFTER_SERIES, PER_FRAME, Header, first_of, hiding_values
from .pixels import check_supported, meaning_of_values, pixels_in, unmodelled_loss

# By the attribute BurnedInAnnotation, which many files lack.
_PRIVACY = {
    "NO": "the result holds none of the patient's details, and no label or overview image",
    "YES": f"{WARNING}the patient's attributes are not kept, but text in its pixels may name the patient",
    None: "the patient's attributes are not kept, but its pixels may show a name",
}
_MEASURES = "PixelMeasuresSequence"
_UNKEPT = {"LABEL": "the label", "OVERVIEW": "the overview", "THUMBNAIL": "the thumbnail"}


@dataclasses.dataclass(frozen=True)
class _FrameGrid:
    shape: tuple[int, int]
    frames: np.ndarray  # (planes, rows, columns): each tile's number among the frames, or -1
    sizes: dict[str, int]  # of the axes that the planes lie along
    metadata: Metadata


def _spacing(header: Header, unit: str, per_millimetre: float) -> list[Axis]:
    found = header.of_frame(0, _MEASURES, "PixelSpacing") or header.dataset.get("ImagerPixelSpacing")
    steps = np.ravel(found or header.dataset.get("NominalScannedPixelSpacing") or ()).tolist()
    sizes = [float(f"{float(each or 0) * per_millimetre:.12g}") for each in steps]
    return [Axis(name, size, unit) for name, size in zip("yx", sizes, strict=False) if 0 < size < np.inf]


def _profile(header: Header) -> bytes | None:
    profile = header.dataset.get("ICCProfile") or first_of(header.dataset, "OpticalPathSequence", "ICCProfile")
    # DICOM pads a value to an even length.
    return profile[: int.from_bytes(profile[:4], "big") or None] if profile else None


def _slide_grid(files: Sequence[Header]) -> _FrameGrid:
    header, tiling = files[0], find_tiling(files)
    axes, steps = _spacing(header, "micrometer", 1000), np.diff(tiling.depths)
    if steps.size and np.allclose(steps, steps[0], rtol=0.01):
        axes.insert(0, Axis("z", float(f"{steps[0]:.6g}"), "micrometer"))
    power = first_of(header.dataset, "OpticalPathSequence", "ObjectiveLensPower")
    has_channels = len(tiling.paths) > 1 and header.number("SamplesPerPixel") == 1
    metadata = Metadata(
        _profile(header),
        axes=tuple(axes),
        channels=tuple(map(Channel, tiling.paths)) if has_channels else (),
        magnification=float(power) if power else None,
    )
    sizes = {"c": len(tiling.paths), "z": len(tiling.depths)}
    return _FrameGrid(header.whole_shape, tiling.frames.reshape(-1, *tiling.frames.shape[2:]), sizes, metadata)


def _series_grid(header: Header) -> _FrameGrid:
    axes, milliseconds = _spacing(header, "millimeter", 1), float(header.dataset.get("FrameTime") or 0)
    axis = "t" if milliseconds or "FrameTimeVector" in header.dataset else "z"
    step = milliseconds if axis == "t" else abs(float(header.of_frame(0, _MEASURES, "SpacingBetweenSlices") or 0))
    if step and header.frames > 1:
        axes.insert(0, Axis(axis, step, "millisecond" if axis == "t" else "millimeter"))
    frames = np.arange(header.frames).reshape(-1, 1, 1)
    return _FrameGrid(header.frame_shape, frames, {axis: header.frames}, Metadata(_profile(header), axes=tuple(axes)))


def _coded_as(header: Header) -> tuple[object, ...]:
    names = "SamplesPerPixel", "PhotometricInterpretation", "BitsStored", "PixelRepresentation", "PyramidUID"
    return header.whole_shape, header.frame_shape, header.syntax, *map(header.dataset.get, names)


def _pages(name: Location, files: Sequence[Header], limits: Limits) -> tuple[list[Page], dict[str, int], list[str]]:
    """Return a level's planes as pages, the sizes of the axes that they lie along, and what is left out."""
    header, is_slide = files[0], all(files[0].whole_shape)
    check_supported(header)
    header, *_ = files = [in_whole_bytes(each, limits) for each in files]
    bounds = [frame_bounds(each) for each in files]
    # One more frame, of no length, stands for the missing ones.
    offsets = np.concatenate([*(each[:-1] + (number << FILE_BITS) for number, each in enumerate(bounds)), [0]])
    lengths = np.concatenate([*map(np.diff, bounds), [0]])
    layout = _slide_grid(files) if is_slide else _series_grid(header)
    stored = partial(Frames, files=tuple(each.location for each in files), has_fragments=header.syntax.is_encapsulated)
    planes = [stored(name, header.frame_shape, offsets[each][None], lengths[each][None]) for each in layout.frames]
    pixels = pixels_in(header, max(planes, key=lambda each: each.lengths.any()), is_slide=is_slide)
    calibration, meanings = meaning_of_values(header, pixels)
    privacy = _PRIVACY.get(str(header.dataset.get("BurnedInAnnotation")), _PRIVACY[None])
    # A list of every frame's slope is too long for a message.
    notes = [privacy, *(each.partition(":")[0] for each in meanings), unmodelled_loss(header, pixels)]
    unplaced = further(len(lengths) - 1 - int((layout.frames >= 0).sum()), "frame")
    info = Info(
        "DICOM",
        layout.shape,
        pixels.channels,
        colour_of(pixels.channels),
        pixels.samples,
        metadata=dataclasses.replace(layout.metadata, texts=tuple(("Values", each) for each in meanings)).completed(),
        notes=tuple(filter(None, notes)),
        is_sparse=any(each.is_sparse for each in planes) and not pixels.blank,
        is_tiled=is_slide,
        calibration=calibration,
    )
    pages = [
        Page(
            dataclasses.replace(info, bpp=8 * int(each.lengths.sum()) / _stored_pixels(each, info)),
            dataclasses.replace(pixels, segments=each),
            *(None, None, None),
        )
        for each in planes
    ]
    return pages, layout.sizes, [*unplaced, "all DICOM attributes but the spacing, rescaling, objective and profile"]


def _stored_pixels(plane: Frames, info: Info) -> int:
    return max(1, min(info.pixels, int(np.count_nonzero(plane.lengths)) * plane.size[0] * plane.size[1]))


def series_of(location: str) -> str:
    with reading(location):
        return str(Header.read(location, AFTER_SERIES).dataset.get("SeriesInstanceUID"))


def needs_tiff(location: Location) -> bool:
    header = Header.read(location)
    with hiding_values():
        is_wide = header.is_float or header.number("BitsStored") > 16 or header.number("PixelRepresentation") == 1
        planes = max(map(header.number, ("TotalPixelMatrixFocalPlanes", "NumberOfOpticalPaths")))
        return is_wide or (planes if all(header.whole_shape) else header.frames) > 1


def read(location: Location, limits: Limits, codec: Codec | None) -> Source:
    header = Header.read(location)
    with hiding_values():
        if header.flavour in ("LABEL", "OVERVIEW") and all(header.whole_shape):
            raise UnreadableError(SLIDE_LABEL)
        pages, sizes, left_out = _pages(header.location, [header], limits)
    return source_of_pages(pages, sizes, left_out, limits, codec)


def _is_level_of(other: Header, main: Header) -> bool:
    """Return True for a smaller copy of the main level. Some scanners pad each level to whole tiles."""
    (height, width), (main_height, main_width) = other.whole_shape, main.whole_shape
    is_alike = abs(height - main_height * width / main_width) <= other.frame_shape[0] * (1 + main_height / main_width)
    return width < main_width and is_alike and other.dataset.get("PyramidUID") == main.dataset.get("PyramidUID")


def read_slide(folder: str, locations: Sequence[str], limits: Limits, codec: Codec | None) -> Source:
    """Open a slide from the `locations` of its files in `folder`."""
    headers = [Header.read(each, PER_FRAME) for each in locations]
    with hiding_values():
        levels = [each for each in headers if each.flavour == "VOLUME" and all(each.whole_shape)]
        if not levels:
            raise UnreadableError("it holds a slide's label or overview, and none of its levels")
        main = max(levels, key=lambda each: each.whole_shape[0] * each.whole_shape[1])
        files = [Header.read(each.location) for each in levels if _coded_as(each) == _coded_as(main)]
        others = [each for each in levels if _coded_as(each) != _coded_as(main) and not _is_level_of(each, main)]
        unkept = [
            Payload(name) for flavour, name in _UNKEPT.items() if any(each.flavour == flavour for each in headers)
        ]
        pages, sizes, left_out = _pages(absolute(folder), files, limits)
    return source_of_pages(pages, sizes, [*unkept, *further(len(others), "image"), *left_out], limits, codec)
