"""Adapt a picture to a format. Whatever the input held and the format does not becomes a message."""

import dataclasses
import io
from collections.abc import Collection

import numpy as np
from PIL import Image

from ..errors import OutputError, printable
from ..picture import geo, iptc, xmp
from ..picture.metadata import NAMES, Metadata, exif_dpi
from ..picture.source import Info, Samples
from .sinks import JPEG, OME_TIFF, Sink

_LARGEST_JPEG_EXIF = 65527
_SRGB_CHUNKS = (
    (b"gAMA", (45455).to_bytes(4, "big")),
    (b"cHRM", bytes.fromhex("00007a26000080840000fa00000080e8000075300000ea6000003a9800001770")),
)


def adapt_samples(sink: Sink, samples: Samples) -> Samples:
    """The nearest that the format has."""
    if not sink.depths or (samples.dtype in (np.uint8, np.uint16) and samples.bits <= sink.bits):
        return samples
    return Samples.of_bits(8 if samples.dtype.kind != "f" and samples.peak <= 255 else sink.bits)


def stored_bits(sink: Sink, samples: Samples) -> int:
    """The depth that a file of adapted samples states."""
    return next((bits for bits in sink.depths if bits >= samples.bits), samples.bits)


def check_fits(name: str, sink: Sink, info: Info) -> None:
    if sink == OME_TIFF and info.has_mask:
        raise OutputError(f"{printable(name)}: OME-TIFF cannot hold its mask; write plain TIFF or Zarr")
    if sink.can_take_tiles:
        return
    title, longest = sink.title, sink.longest_side
    if info.has_bands or info.channels > info.colour_channels + 1:
        raise OutputError(f"{printable(name)}: {title} cannot hold its {info.channels} bands; write TIFF or Zarr")
    if max(info.shape) > longest:
        raise OutputError(f"{printable(name)}: {title} holds up to {longest} pixels a side; write TIFF or Zarr")


def _resolution_as_exif(dpi: tuple[float, float]) -> bytes:
    exif = Image.Exif()
    exif[282], exif[283], exif[296] = *dpi, 2
    return exif.tobytes()[6:]


def _moved(metadata: Metadata, holds: Collection[str]) -> Metadata:
    """Without the fields that the format lacks, wherever others can stand in for them."""
    change = dataclasses.replace
    if metadata.iptc and "iptc" not in holds:
        fields, is_all = iptc.as_xmp(metadata.iptc)
        for name, values in fields.items():
            if not xmp.has(metadata.xmp, name):
                metadata = change(metadata, xmp=xmp.with_property(metadata.xmp, name, values))
        metadata = change(metadata, iptc=None) if is_all else metadata
    if metadata.texts and "texts" not in holds and not xmp.has(metadata.xmp, "exif:UserComment"):
        metadata = change(
            metadata, xmp=xmp.with_property(metadata.xmp, "exif:UserComment", metadata.comments), texts=()
        )
    if metadata.has_only_a_resolution and "axes" not in holds:
        metadata = change(metadata, axes=())
    if metadata.dpi and "dpi" not in holds:
        exif = metadata.exif or _resolution_as_exif(metadata.dpi)
        is_told = np.allclose(exif_dpi(exif) or 0, metadata.dpi, rtol=1e-3)
        metadata = change(metadata, exif=exif, dpi=None if is_told else metadata.dpi)
    if "colour_chunks" not in holds and all(
        each in _SRGB_CHUNKS or each[0] == b"sRGB" for each in metadata.colour_chunks
    ):
        metadata = change(metadata, colour_chunks=())
    return change(metadata, cicp=None) if metadata.icc and "cicp" not in holds else metadata


def adapt_info(sink: Sink, info: Info, *, has_world_file: bool) -> tuple[Info, list[str]]:
    """With only the metadata that the format keeps; and what to tell of the rest."""
    metadata, messages, holds = info.metadata, [], set(sink.fields)
    if sink == JPEG and len(metadata.exif or b"") > _LARGEST_JPEG_EXIF:
        holds.remove("exif")
    if info.nodata is not None:
        mark = geo.NODATA, 2, 0, f"{info.nodata:g}"
        metadata = dataclasses.replace(
            metadata, geo_tags=tuple(mark if each[0] == geo.NODATA else each for each in metadata.geo_tags)
        )
    if info.colour == "cmyk" and not sink.has_cmyk:
        messages.append(f"{sink.title} has no CMYK, so its colours are converted to sRGB")
    if (info.has_mask or info.channels > info.colour_channels) and not sink.has_alpha:
        messages.append(f"{sink.title} cannot hold alpha, so the picture is laid on white")
    elif info.has_mask and sink.family != "tiff":
        messages.append("its mask becomes " + ("the last channel" if sink.is_store else "the alpha channel"))
    metadata = _moved(metadata, holds)
    if lost := [name for name in metadata.found if name not in holds]:
        names = [NAMES[name] for name in lost]
        if "geo_tags" in lost and has_world_file and geo.as_world(metadata.geo_tags):
            names[lost.index("geo_tags")] = (
                "" if geo.is_only_a_place(metadata.geo_tags) else "the map's tags other than its place"
            )
        if told := ", ".join(filter(None, names)):
            messages.append(f"not kept, as this {sink.title} has no place for it: {told}")
        metadata = dataclasses.replace(metadata, **{name: getattr(Metadata(), name) for name in lost})
    return dataclasses.replace(info, metadata=metadata), messages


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
    if pixels.shape[2] > colours + 1:  # alpha and a mask
        pixels = np.dstack([pixels[..., :colours], pixels[..., colours:].min(axis=2)])
    if pixels.shape[2] > colours and not sink.has_alpha:
        alpha, white = pixels[..., colours:] / np.float32(255), 0 if info.colour == "cmyk" else 255
        pixels = np.rint(pixels[..., :colours] * alpha + white * (1 - alpha)).astype(np.uint8)
    if info.colour == "cmyk" and not sink.has_cmyk:
        pixels = _cmyk_to_rgb(pixels, info.metadata.icc)
        info = dataclasses.replace(info, colour="rgb", metadata=dataclasses.replace(info.metadata, icc=None))
    return pixels, dataclasses.replace(info, channels=pixels.shape[2], has_mask=False)
