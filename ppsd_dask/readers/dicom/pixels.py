"""How frames are decoded, and what the numbers of a result mean."""

from typing import Any

import numpy as np
from pydicom import uid
from pydicom.pixels import apply_color_lut, as_pixel_options

from ...errors import UnreadableError
from ...picture.source import Samples
from ..jpeg.stream import parse
from ..native.codecs import SegmentCoding
from ..native.dicom import FrameCoding
from ..tiff.pixels import RGB, WHITE_IS_ZERO, YCBCR_CODED, PagePixels, codestream_in
from .frames import Frames
from .header import Header

_PLAIN, _JPEG, _JPEG2000 = 1, 7, 34712  # as TIFF numbers them
_BLACK_IS_ZERO = 1
_PHOTOMETRICS = {"MONOCHROME1": WHITE_IS_ZERO, "MONOCHROME2": _BLACK_IS_ZERO, "RGB": RGB, "PALETTE COLOR": RGB}
_PHOTOMETRICS |= dict.fromkeys(("YBR_FULL", "YBR_FULL_422", "YBR_ICT", "YBR_RCT"), YCBCR_CODED)
_LOSSY_JPEG = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, "1.2.840.10008.1.2.4.53", "1.2.840.10008.1.2.4.55")
_LOSSY_JPEG2000 = (uid.JPEG2000, uid.HTJ2K)
_DECODERS: dict[Any, str | None] = {
    **dict.fromkeys((*_LOSSY_JPEG, *uid.JPEGTransferSyntaxes), "jpeg8_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys((*uid.UncompressedTransferSyntaxes, uid.RLELossless)),
}


def check_supported(header: Header) -> None:
    """The attributes that are named here have fixed vocabularies, and so tell nothing of a patient."""
    if not all(header.frame_shape):
        raise UnreadableError("a DICOM file that holds no picture, or is cut off before it")
    if header.syntax not in _DECODERS:
        name = header.syntax.name if header.syntax in uid.AllTransferSyntaxes else "an unknown transfer syntax"
        raise UnreadableError(f"its frames are in {name}, which ppsd does not read")
    if header.number("BitsAllocated") not in (8, 16) or not 1 <= header.number("BitsStored") <= 16:
        raise UnreadableError(f"it has {header.number('BitsAllocated')}-bit samples, and ppsd reads 8 or 16 bits")
    photometric = _PHOTOMETRICS.get(header.dataset.get("PhotometricInterpretation"))
    is_colour = photometric in (RGB, YCBCR_CODED) and not _has_palette(header)
    if photometric is None or header.number("SamplesPerPixel") != (3 if is_colour else 1):
        raise UnreadableError("its pixels are not grey, RGB, full-range YCbCr or those of a palette")


def _has_palette(header: Header) -> bool:
    return header.dataset.get("PhotometricInterpretation") == "PALETTE COLOR"


def _lossy_coding(header: Header, first: bytes, photometric: int) -> tuple[int, int, int] | None:
    """The codec, bits and photometric interpretation, if values are coded as they are meant."""
    is_signed = bool(header.number("PixelRepresentation"))
    if header.syntax in _LOSSY_JPEG and not is_signed:
        stream = parse(first)
        return _JPEG, stream.bits, RGB if photometric == YCBCR_CODED and stream.adobe_transform == 0 else photometric
    if header.syntax in _LOSSY_JPEG2000:
        codestream = codestream_in(first)
        if codestream.is_signed == is_signed:
            return _JPEG2000, min(16, max(codestream.bits)), photometric
    return None


def _samples(header: Header, bits: int) -> Samples:
    is_signed = header.number("PixelRepresentation") and not _has_palette(header)
    return Samples(np.dtype(np.int16), 2**15 - 1) if is_signed else Samples.of_bits(bits)


def _frame_coding(header: Header) -> FrameCoding:
    layout = as_pixel_options(header.dataset, number_of_frames=1, pixel_keyword="PixelData")
    layout.pop("extended_offsets", None)
    bits, palette = layout["bits_stored"], None
    if _has_palette(header):
        indices = np.arange(2**bits) - (layout["pixel_representation"] << bits - 1)
        palette = apply_color_lut(indices, header.dataset)[:, :3]
        bits = 8 * palette.itemsize
    layout["planar_configuration"] = header.number("PlanarConfiguration")
    channels, dtype = 3 if _has_palette(header) else layout["samples_per_pixel"], _samples(header, bits).dtype.str
    return FrameCoding(
        *(_PLAIN, layout["columns"], channels, dtype, bits, 1, False, None),
        syntax=str(header.syntax),
        function=_DECODERS[header.syntax],
        layout=layout,
        palette=palette,
    )


def pixels_in(header: Header, frames: Frames, *, is_slide: bool) -> PagePixels:
    photometric, channels = _PHOTOMETRICS[header.dataset.PhotometricInterpretation], header.number("SamplesPerPixel")
    is_coded = header.syntax.is_encapsulated and not _has_palette(header)
    if is_coded and (lossy := _lossy_coding(header, frames.samples(1)[0], photometric)):
        compression, bits, photometric = lossy
        spaces = {RGB: ("RGB", "RGB"), YCBCR_CODED: ("YCbCr", "RGB")}.get(photometric, (None, None))
        dtype = _samples(header, bits).dtype.str
        coding = SegmentCoding(compression, frames.size[1], channels, dtype, bits, 1, False, None, spaces)
    else:
        coding = _frame_coding(header)
        if header.dataset.PhotometricInterpretation in ("YBR_ICT", "YBR_RCT"):  # the decoder undoes these
            photometric = RGB
    samples = _samples(header, coding.bits)
    if photometric == WHITE_IS_ZERO and samples.dtype.kind == "i":  # there is no white to take them from
        photometric = _BLACK_IS_ZERO
    blank = samples.peak if is_slide and coding.samples == 3 else 0
    return PagePixels(frames, coding, photometric, coding.samples, samples, blank)


def unmodelled_loss(header: Header, pixels: PagePixels) -> str | None:
    is_lossy = header.syntax in (*_LOSSY_JPEG, *_LOSSY_JPEG2000, uid.JPEGLSNearLossless)
    return "ppsd has no model of its lossy coding" if is_lossy and pixels.coding.compression == _PLAIN else None


def _formula(factor: float, offset: float) -> str:
    return f"{factor:.10g} x pixel {'-' if offset < 0 else '+'} {abs(offset):.10g}"


def meaning_of_values(header: Header, pixels: PagePixels) -> str | None:
    """None if a result's numbers, at their own depth, are those that the file means."""
    if _has_palette(header):
        return "its palette is applied"
    factor, offset, bits, causes = 1.0, 0.0, pixels.coding.bits, []
    if pixels.photometric == WHITE_IS_ZERO:
        factor, offset = -1, 2**bits - 1
        causes.append("inverted, as it is shown (MONOCHROME1)")
    elif header.dataset.PhotometricInterpretation == "MONOCHROME1":
        causes.append("to be shown inverted (MONOCHROME1)")
    group = "PixelValueTransformationSequence"
    rescalings = {
        (
            float(header.of_frame(each, group, "RescaleSlope") or 1),
            float(header.of_frame(each, group, "RescaleIntercept") or 0),
        )
        for each in range(1 if any(header.whole_shape) else header.frames)
    }
    what = "the value meant"
    if len(rescalings) > 1 or "ModalityLUTSequence" in header.dataset:
        causes.append("not rescaled, which takes a table or each frame's own slope")
        what = "the stored value"
    elif rescalings != {(1, 0)}:
        ((slope, intercept),) = rescalings
        factor, offset = slope * factor, slope * offset + intercept
        causes.append("not rescaled")
    if not causes:
        return None
    depth = f", for pixels of {bits} bits as --depth native gives them" if pixels.samples.shift else ""
    return f"its pixels are {' and '.join(causes)}: {what} is {_formula(factor, offset)}{depth}"
