"""Adapt an image's depth, channels, palette and metadata to a format. What changes or is lost becomes a message."""

import io
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
from PIL import Image

from ..errors import OutputError, printable
from ..geometry import sample_boxes
from ..picture import geo
from ..picture.metadata import MICRONS, NAMES, Axis, Metadata, exif_dpi, iptc, is_time, profiles, xmp
from ..picture.metadata.exif import from_exif
from ..picture.pixels import PixelSource
from ..picture.source import Info, Samples, Source
from .table import JP2, JPEG, JPEG_XL, OME_TIFF, Format

_FAR_BEYOND = 1.125  # a range has a margin
_OVERSHOOT = 0.02  # of white, by which a filter that works in floats may pass below black

_LARGEST_JPEG_EXIF = 65527
_SOFTWARE = 305
_COLOURS = {"grey": "grey", "rgb": "RGB", "cmyk": "CMYK"}
_SRGB_CHUNKS = (
    (b"gAMA", (45455).to_bytes(4, "big")),
    (b"cHRM", bytes.fromhex("00007a26000080840000fa00000080e8000075300000ea6000003a9800001770")),
)

_MEASURED = "its pixels are numbers in a palette"
_FEW_VALUES = 64
_MOSTLY_FLAT = 0.8  # the share of equal neighbours from which one channel with more values is a map of classes too
_PLANES_SAMPLED = 3


def check_fits(name: str, sink: Format, info: Info) -> None:
    if sink == OME_TIFF and info.has_mask:
        raise OutputError(f"{printable(name)}: OME-TIFF cannot hold its mask; write plain TIFF or Zarr")
    if sink.can_take_tiles:
        return
    title, longest = sink.title, sink.longest_side
    has_bands = info.has_bands or info.channels > info.colour_channels + 1
    if has_bands and (info.has_mask or not sink.has_bands):
        raise OutputError(f"{printable(name)}: {title} cannot hold its {info.channels} bands; write TIFF or Zarr")
    if max(info.shape) > longest:
        raise OutputError(f"{printable(name)}: {title} holds up to {longest} pixels a side; write TIFF or Zarr")


def is_measured(found: Info) -> bool:
    """Return True if an image's values are measurements, whose numbers must be kept.

    An array's are shades, if they fit between black and white.
    """
    used, samples = found.range, found.samples
    if found.format != "array":
        return True
    if used is None or found.coding.given or samples.dtype in (np.uint8, np.uint16):
        return False
    if samples.dtype.kind != "f":
        return used.low < 0 or samples.peak > 255
    return used.low < -_OVERSHOOT * samples.peak or used.high > _FAR_BEYOND * samples.peak


def adapt_samples(sink: Format, samples: Samples, *, keeps_numbers: bool = False) -> Samples:
    """Return the nearest sample type that the format has.

    TIFF takes any type of number if it `keeps_numbers`, but few viewers do.
    """
    if sink.is_store or (samples.dtype in (np.uint8, np.uint16) and samples.bits <= sink.bits):
        return samples
    if keeps_numbers and sink.can_take_tiles and (samples.dtype.itemsize <= 4 or samples.dtype == np.float64):
        return Samples(np.dtype(np.float32), samples.peak) if samples.dtype == np.float16 else samples
    return Samples.of_bits(8 if samples.dtype.kind != "f" and samples.peak <= 255 else sink.bits)


def measured_samples(sink: Format, found: Info, wanted: Samples) -> Samples:
    """Return the samples that keep a measurement's stored numbers. Formats for photos keep an inverted one's look."""
    is_inverted = bool(found.calibration and found.calibration.is_inverted)
    if sink.can_take_tiles or not (sink.is_lossy or is_inverted):
        return replace(found.samples.unshifted, is_inverted=is_inverted)
    return wanted


def check_alpha_depth(name: str, sink: Format, found: Info, wanted: Samples, own: Samples) -> None:
    """Refuse to round alpha to fewer bits than were asked for. An array's other types have no bits to keep."""
    is_exact = is_measured(found) or wanted.dtype == np.uint16
    if found.has_alpha and is_exact and own.bits < wanted.bits:
        raise OutputError(
            f"{printable(name)}: {sink.title} cannot hold its {wanted.bits}-bit alpha; write TIFF, or give --depth 8"
        )


def check_opaque(name: str, sink: Format, alpha: np.ndarray) -> None:
    if (alpha != 255).any():
        raise OutputError(f"{printable(name)}: {sink.title} cannot hold its transparency; write PNG or WebP")


def check_unclipped(name: str, sink: Format, found: Info, own: Samples) -> None:
    """Refuse a change of depth that nobody asked for, if it would clip values."""
    if own.dtype == found.samples.dtype or own.dtype.kind != "u" or found.format == "Zarr" or not is_measured(found):
        return
    if found.range and (found.range.low < 0 or found.range.high > _FAR_BEYOND * found.samples.peak):
        raise OutputError(
            f"{printable(name)}: {sink.title} would clip its values below 0 or above {found.samples.peak:g}; "
            "write TIFF or Zarr, or give --depth to clip them"
        )


def stored_samples(sink: Format, samples: Samples) -> Samples:
    """Return adapted samples as the file holds them.

    The lossy formats state their depth, so an odd one is not shifted up.
    """
    if not sink.is_lossy:
        return samples
    return Samples.of_bits(next(bits for bits in sink.depths if bits >= samples.bits)).unshifted


def shift_messages(samples: Samples) -> list[str]:
    if not samples.shift:
        return []
    width = 8 * samples.dtype.itemsize
    text = f"its {samples.bits}-bit values are multiplied by {2**samples.shift} to fill {width} bits"
    return [f"{text}; --depth native keeps them"]


def depth_messages(sink: Format, found: Info, wanted: Samples, own: Samples) -> list[str]:
    formula = found.calibration and found.calibration.formula(stored_samples(sink, own))
    is_negative = own.is_inverted and ["it keeps its stored numbers, of which 0 is white"]
    return [*_changes_of_depth(sink, found, wanted, own), *(is_negative or ()), *([formula] if formula else ())]


def _changes_of_depth(sink: Format, found: Info, wanted: Samples, own: Samples) -> list[str]:
    is_rounded = own.dtype.kind == "u" and found.samples.dtype not in (np.uint8, np.uint16, own.dtype)
    if is_rounded and is_measured(found):
        return [f"its values from 0 to {found.samples.peak:g} fill {own.bits} bits, and any others are clipped"]
    if own.bits < wanted.bits:
        return [f"{sink.title} holds up to {sink.bits} bits, so its {wanted.bits} become {own.bits}"]
    if own.bits > wanted.bits and wanted.shift:
        return [f"its {wanted.bits}-bit values are stretched to {own.bits} bits; --depth native keeps them"]
    return [] if sink.is_lossy else shift_messages(own)


def channel_messages(sink: Format, info: Info) -> list[str]:
    messages = []
    if info.colour == "cmyk" and not sink.has_cmyk:
        messages.append(f"{sink.title} has no CMYK, so its colours are converted to sRGB")
    if info.has_mask and sink.has_alpha and sink.family != "tiff":
        messages.append("its mask becomes " + ("the last channel" if sink.is_store else "the alpha channel"))
    return messages


def _cmyk_to_rgb(pixels: np.ndarray, profile: bytes | None) -> np.ndarray:
    """Convert CMYK to sRGB, through the file's profile if it has a usable one. LittleCMS is reached at 8 bits."""
    from PIL import ImageCms

    scale = 257 if pixels.dtype == np.uint16 else 1
    inks = np.ascontiguousarray(pixels[..., :4] // scale, np.uint8)
    image = Image.frombytes("CMYK", inks.shape[1::-1], inks.data)
    try:
        rgb = ImageCms.profileToProfile(
            image, io.BytesIO(profile or b""), ImageCms.createProfile("sRGB"), outputMode="RGB"
        )
    except ImageCms.PyCMSError:
        rgb = image.convert("RGB")
    return np.dstack([np.asarray(rgb).astype(pixels.dtype) * scale, pixels[..., 4:]])


def adapt_pixels(sink: Format, pixels: np.ndarray, info: Info) -> tuple[np.ndarray, Info]:
    """Return (H, W, C) pixels and their info, with only the channels that the format has."""
    colours = info.colour_channels
    if pixels.shape[2] > colours + 1 and not info.has_bands:  # alpha and a mask
        pixels = np.dstack([pixels[..., :colours], pixels[..., colours:].min(axis=2)])
    if not sink.has_alpha:
        pixels = pixels[..., :colours]
    if info.colour == "cmyk" and not sink.has_cmyk:
        pixels = _cmyk_to_rgb(pixels, info.metadata.icc)
        info = replace(info, colour="rgb", metadata=replace(info.metadata, icc=None))
    return pixels, replace(info, channels=pixels.shape[2], has_mask=False)


def _fields(sink: Format, metadata: Metadata) -> set[str]:
    """Return the metadata fields in which the format has room for this image's values."""
    fields = set(sink.fields)
    if sink == JPEG and len(metadata.exif or b"") > _LARGEST_JPEG_EXIF:
        fields.remove("exif")
    if not metadata.is_indexed:
        fields.discard("palette")
    if metadata.is_cropped:
        fields.discard("label_images")
    if sink == JPEG_XL and metadata.cicp and (metadata.icc or not profiles.is_common(metadata.cicp)):
        fields.remove("cicp")
    return fields


def _with_fitting_profile(sink: Format, info: Info, fields: Collection[str]) -> tuple[Metadata, list[str]]:
    """Convert or drop a colour profile that is for other channels than the file has, as readers would refuse it."""
    metadata, messages = info.metadata, []
    shown = "rgb" if metadata.is_indexed else info.colour
    stored = "rgb" if shown == "grey" and not sink.has_grey else shown
    if metadata.icc and (meant := profiles.colour_of_profile(metadata.icc)) not in (None, stored):
        is_for_greys = shown == "grey" and meant in ("grey", "rgb")
        metadata = replace(metadata, icc=profiles.with_same_greys(metadata.icc, stored) if is_for_greys else None)
        if not metadata.icc:
            messages.append(f"its colour profile is left out, as it does not describe {_COLOURS[stored]} pixels")
    if metadata.cicp and "cicp" not in fields and "icc" in fields:
        profile = metadata.icc or profiles.from_colour_code(metadata.cicp, stored)
        metadata = replace(metadata, icc=profile, cicp=None) if profile else metadata
    return metadata, messages


def _resolution_as_exif(dpi: tuple[float, float]) -> bytes:
    exif = Image.Exif()
    exif[282], exif[283], exif[296] = *dpi, 2
    return exif.tobytes()[6:]


def _moved_into_xmp(sink: Format, metadata: Metadata, fields: Collection[str]) -> Metadata:
    packet = metadata.xmp
    if metadata.iptc and "iptc" not in fields:
        properties, is_all = iptc.as_xmp(metadata.iptc)
        for name, values in properties.items():
            if not xmp.has(packet, name):
                packet = xmp.with_property(packet, name, values)
        metadata = replace(metadata, iptc=None) if is_all else metadata
    if metadata.texts and "texts" not in fields and not xmp.has(packet, "exif:UserComment"):
        packet, metadata = xmp.with_property(packet, "exif:UserComment", metadata.comments), replace(metadata, texts=())
    if sink.family == "tiff" and not xmp.has(packet, "CreatorTool"):  # the stamp takes the place of EXIF's software
        for software in from_exif(metadata.exif, (_SOFTWARE,)).values():
            packet = xmp.with_property(packet, "xmp:CreatorTool", [iptc.as_text(software.data)])
    return replace(metadata, xmp=packet)


def _moved_into_other_fields(sink: Format, metadata: Metadata, fields: Collection[str]) -> Metadata:
    """Move the metadata that the format has no field for into XMP or EXIF, where those can hold it."""
    if "xmp" in fields:
        metadata = _moved_into_xmp(sink, metadata, fields)
    if metadata.has_only_a_resolution and "axes" not in fields:
        metadata = replace(metadata, axes=())
    if metadata.dpi and "dpi" not in fields and "exif" in fields:
        exif = metadata.exif or _resolution_as_exif(metadata.dpi)
        is_told = np.allclose(exif_dpi(exif) or 0, metadata.dpi, rtol=1e-3)
        metadata = replace(metadata, exif=exif, dpi=None if is_told else metadata.dpi)
    is_srgb = all(each in _SRGB_CHUNKS or each[0] == b"sRGB" for each in metadata.colour_chunks)
    return replace(metadata, colour_chunks=()) if is_srgb and "colour_chunks" not in fields else metadata


def _has_known_unit(axis: Axis) -> bool:
    """Return True if OME-XML can give an axis's unit. It has lengths in pixels, but no time without a unit."""
    return is_time(axis.unit) if axis.name == "t" else axis.unit in (None, *MICRONS)


def _without_unsupported_parts(sink: Format, metadata: Metadata, has_world_file: bool) -> tuple[Metadata, list[str]]:
    """Drop the parts of fields that the format keeps only in part, and name them."""
    tags, lost = metadata.geo_tags, []
    if has_world_file:
        if not geo.is_only_a_place(tags):
            lost.append("the map's tags other than its place")
        metadata = replace(metadata, geo_tags=())
    elif sink == JP2 and any(each[0] not in geo.GEOREFERENCE for each in tags):
        lost.append("the map's tags other than its place and coordinate system")
        metadata = replace(metadata, geo_tags=tuple(each for each in tags if each[0] in geo.GEOREFERENCE))
    if sink == OME_TIFF:
        known = [each for each in metadata.axes if _has_known_unit(each)]
        lost += [f"the step along {each.name}, whose unit is not known" for each in metadata.axes if each not in known]
        if any(each.origin for each in known):
            lost.append("where its axes start")
        metadata = replace(metadata, axes=tuple(known))
    return metadata, lost


def keep_metadata(sink: Format, info: Info, *, has_world_file: bool) -> tuple[Metadata, list[str]]:
    """Return the metadata that the format holds, and messages about the rest."""
    fields = _fields(sink, info.metadata)
    metadata, messages = _with_fitting_profile(sink, info, fields)
    metadata, parts = _without_unsupported_parts(sink, _moved_into_other_fields(sink, metadata, fields), has_world_file)
    lost = [name for name in metadata.found if name not in fields]
    if names := [*(NAMES[name] for name in lost), *parts]:
        messages.append(f"not kept, as this {sink.title} has no place for it: {', '.join(names)}")
    if sink.is_store:
        from .zarr.attributes import map_messages

        messages += map_messages(info)
    return replace(metadata, **{name: getattr(Metadata(), name) for name in lost}), messages


def _can_index(sink: Format, info: Info) -> bool:
    palette = info.metadata.palette
    if not palette or palette.indices is None or "palette" not in sink.fields:
        return False
    if sink.family == "tiff":  # whose palette has no alpha
        return not palette.has_alpha
    return sink.is_store or not info.has_mask


def _indexed_info(info: Info) -> Info:
    assert info.metadata.palette
    metadata = replace(info.metadata, palette=replace(info.metadata.palette, indices=None))
    return replace(info, channels=1, colour="grey", metadata=metadata, range=None)


def _as_indices(source: Source) -> Source:
    palette = source.info.metadata.palette
    assert palette
    assert palette.indices is not None
    info = replace(_indexed_info(source.info), unchanged=source.info.unchanged or _MEASURED)
    result = PixelSource(info, palette.indices, None)
    result.validity = source.validity
    return result


def _page_for(sink: Format, page: Source) -> Source:
    """Prepare one page of a plain TIFF, which is judged by itself."""
    page = source_for(sink, page)
    page.info = replace(page.info, holds_labels=looks_like_labels(page))
    return page


def source_for(sink: Format, source: Source) -> Source:
    """Return what to write: a palette's indices where the format can keep them, and otherwise the same source."""
    info = source.info
    if not (stack := source.stack):
        return _as_indices(source) if info.unchanged and _can_index(sink, info) else source
    prepare = _as_indices
    if stack.are_pages and sink.can_hold_pages:
        prepare = partial(_page_for, sink)
    elif not stack.are_pages and _can_index(sink, info):  # a microscope's planes, which share one table
        info = _indexed_info(info)
    else:
        return source
    prepared = source.map_planes(prepare)
    prepared.info = info
    return prepared


def _has_few_values(window: np.ndarray) -> bool:
    if window.shape[2] == 1 and np.count_nonzero(window[:, 1:] == window[:, :-1]) >= _MOSTLY_FLAT * window[:, 1:].size:
        return True
    channels = np.moveaxis(window, 2, 0)
    if any(len(np.unique(each)) > _FEW_VALUES for each in channels):
        return False
    return len(np.unique(np.ascontiguousarray(window).view(f"V{window.itemsize * len(channels)}"))) <= _FEW_VALUES


def looks_like_labels(source: Source) -> bool:
    """Return True for unchanged integer data with few distinct values, or with many in large flat areas."""
    info = source.info
    if info.holds_labels or info.metadata.is_indexed:
        return True
    if info.samples.dtype.kind == "f" or info.calibration:
        return False
    if source.stack:
        planes = source.stack.planes
        return all(looks_like_labels(each()) for each in planes[:: -(-len(planes) // _PLANES_SAMPLED)])
    return bool(info.unchanged) and all(_has_few_values(source.decoded(box)) for box in sample_boxes(info.shape))
