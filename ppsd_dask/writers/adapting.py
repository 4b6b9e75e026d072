"""Adapt a picture's depth and channels to a format. What changes becomes a message."""

import io
from dataclasses import replace

import numpy as np
from PIL import Image

from ..errors import OutputError, printable
from ..picture.source import Info, Samples
from .sinks import OME_TIFF, Sink

_FAR_BEYOND = 1.125  # a range has a margin
_OVERSHOOT = 0.02  # of white, by which a filter that works in floats may pass below black


def check_fits(name: str, sink: Sink, info: Info) -> None:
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
    """Whether its values are numbers to be kept. An array's are shades, if they fit between black and white."""
    used, samples = found.range, found.samples
    if found.format != "array":
        return True
    if used is None or found.coding.given or samples.dtype in (np.uint8, np.uint16):
        return False
    if samples.dtype.kind != "f":
        return used.low < 0 or samples.peak > 255
    return used.low < -_OVERSHOOT * samples.peak or used.high > _FAR_BEYOND * samples.peak


def adapt_samples(sink: Sink, samples: Samples, *, keeps_numbers: bool = False) -> Samples:
    """The nearest that the format has. TIFF takes any type of number if it `keeps_numbers`, but few viewers do."""
    if sink.is_store or (samples.dtype in (np.uint8, np.uint16) and samples.bits <= sink.bits):
        return samples
    if keeps_numbers and sink.can_take_tiles and (samples.dtype.itemsize <= 4 or samples.dtype == np.float64):
        return Samples(np.dtype(np.float32), samples.peak) if samples.dtype == np.float16 else samples
    return Samples.of_bits(8 if samples.dtype.kind != "f" and samples.peak <= 255 else sink.bits)


def measured_samples(sink: Sink, found: Info, wanted: Samples) -> Samples:
    """Return the samples that keep a measurement's stored numbers. Formats for photos keep an inverted one's look."""
    is_inverted = bool(found.calibration and found.calibration.is_inverted)
    if sink.can_take_tiles or not (sink.is_lossy or is_inverted):
        return replace(found.samples.unshifted, is_inverted=is_inverted)
    return wanted


def check_alpha_depth(name: str, sink: Sink, found: Info, wanted: Samples, own: Samples) -> None:
    """Refuse to round alpha to fewer bits than were asked for. An array's other types have no bits to keep."""
    is_exact = is_measured(found) or wanted.dtype == np.uint16
    if found.has_alpha and is_exact and own.bits < wanted.bits:
        raise OutputError(
            f"{printable(name)}: {sink.title} cannot hold its {wanted.bits}-bit alpha; write TIFF, or give --depth 8"
        )


def check_opaque(name: str, sink: Sink, alpha: np.ndarray) -> None:
    if (alpha != 255).any():
        raise OutputError(f"{printable(name)}: {sink.title} cannot hold its transparency; write PNG or WebP")


def check_unclipped(name: str, sink: Sink, found: Info, own: Samples) -> None:
    """For a depth that nobody asked for."""
    if own.dtype == found.samples.dtype or own.dtype.kind != "u" or found.format == "Zarr" or not is_measured(found):
        return
    if found.range and (found.range.low < 0 or found.range.high > _FAR_BEYOND * found.samples.peak):
        raise OutputError(
            f"{printable(name)}: {sink.title} would clip its values below 0 or above {found.samples.peak:g}; "
            "write TIFF or Zarr, or give --depth to clip them"
        )


def stored_samples(sink: Sink, samples: Samples) -> Samples:
    """As a file holds adapted samples. The lossy formats state their depth, so an odd one is not shifted up."""
    if not sink.is_lossy:
        return samples
    return Samples.of_bits(next(bits for bits in sink.depths if bits >= samples.bits)).unshifted


def shift_messages(samples: Samples) -> list[str]:
    if not samples.shift:
        return []
    width = 8 * samples.dtype.itemsize
    text = f"its {samples.bits}-bit values are multiplied by {2**samples.shift} to fill {width} bits"
    return [f"{text}; --depth native keeps them"]


def depth_messages(sink: Sink, found: Info, wanted: Samples, own: Samples) -> list[str]:
    formula = found.calibration and found.calibration.formula(stored_samples(sink, own))
    is_negative = own.is_inverted and ["it keeps its stored numbers, of which 0 is white"]
    return [*_changes_of_depth(sink, found, wanted, own), *(is_negative or ()), *([formula] if formula else ())]


def _changes_of_depth(sink: Sink, found: Info, wanted: Samples, own: Samples) -> list[str]:
    is_rounded = own.dtype.kind == "u" and found.samples.dtype not in (np.uint8, np.uint16, own.dtype)
    if is_rounded and is_measured(found):
        return [f"its values from 0 to {found.samples.peak:g} fill {own.bits} bits, and any others are clipped"]
    if own.bits < wanted.bits:
        return [f"{sink.title} holds up to {sink.bits} bits, so its {wanted.bits} become {own.bits}"]
    if own.bits > wanted.bits and wanted.shift:
        return [f"its {wanted.bits}-bit values are stretched to {own.bits} bits; --depth native keeps them"]
    return [] if sink.is_lossy else shift_messages(own)


def channel_messages(sink: Sink, info: Info) -> list[str]:
    messages = []
    if info.colour == "cmyk" and not sink.has_cmyk:
        messages.append(f"{sink.title} has no CMYK, so its colours are converted to sRGB")
    if info.has_mask and sink.has_alpha and sink.family != "tiff":
        messages.append("its mask becomes " + ("the last channel" if sink.is_store else "the alpha channel"))
    return messages


def _cmyk_to_rgb(pixels: np.ndarray, profile: bytes | None) -> np.ndarray:
    """To sRGB, through the file's profile if it has a usable one. LittleCMS is reached at 8 bits."""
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


def adapt_pixels(sink: Sink, pixels: np.ndarray, info: Info) -> tuple[np.ndarray, Info]:
    """(H, W, C) pixels with the channels that a format for photos has."""
    colours = info.colour_channels
    if pixels.shape[2] > colours + 1 and not info.has_bands:  # alpha and a mask
        pixels = np.dstack([pixels[..., :colours], pixels[..., colours:].min(axis=2)])
    if not sink.has_alpha:
        pixels = pixels[..., :colours]
    if info.colour == "cmyk" and not sink.has_cmyk:
        pixels = _cmyk_to_rgb(pixels, info.metadata.icc)
        info = replace(info, colour="rgb", metadata=replace(info.metadata, icc=None))
    return pixels, replace(info, channels=pixels.shape[2], has_mask=False)
