"""How frames are decoded, and what the numbers of a result mean."""

from typing import Any

import numpy as np
from pydicom import uid
from pydicom.pixels import apply_color_lut, as_pixel_options

from ...errors import UnreadableError
from ...picture.samples import Calibration, Samples
from ...picture.syntax import JPEG_FRAMES, JPEG_LS_FRAME, jpeg_segments
from ..jpeg.stream import parse
from ..native import isolated
from ..native.codecs import FrameCoding, SegmentCoding, call
from ..tiff.pixels import RGB, WHITE_IS_ZERO, YCBCR_CODED, PagePixels, codestream_in
from .frames import Frames
from .header import Header

_PLAIN, _JPEG, _JPEG2000 = 1, 7, 34712  # as TIFF numbers them
_BLACK_IS_ZERO = 1
_OVERSHOOT = 1.25  # times white, which the error of lossy coding does not reach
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
    """Refuse pixels that cannot be decoded. Messages quote only attributes that tell nothing of a patient."""
    if not all(header.frame_shape):
        raise UnreadableError("a DICOM file that holds no image, or is cut off before it")
    if header.syntax not in _DECODERS:
        name = header.syntax.name if header.syntax in uid.AllTransferSyntaxes else "an unknown transfer syntax"
        raise UnreadableError(f"its frames are in {name}, which ppsd does not read")
    allocated = header.number("BitsAllocated")
    if allocated not in (1, 8, 16, 32, 64) or not (header.is_float or 1 <= header.number("BitsStored") <= allocated):
        raise UnreadableError(f"damaged: it claims {header.number('BitsStored')} bits in samples of {allocated}")
    photometric = _PHOTOMETRICS.get(header.dataset.get("PhotometricInterpretation"))
    is_colour = photometric in (RGB, YCBCR_CODED) and not _has_palette(header)
    if photometric is None or header.number("SamplesPerPixel") != (3 if is_colour else 1):
        raise UnreadableError("its pixels are not grey, RGB, full-range YCbCr or those of a palette")


def _has_palette(header: Header) -> bool:
    return header.dataset.get("PhotometricInterpretation") == "PALETTE COLOR"


def _marked_photometric(header: Header, first: bytes) -> int:
    """Return the photometric interpretation of decoded frames. A codestream's own markers outrank the attribute."""
    name = header.dataset.PhotometricInterpretation
    if header.number("SamplesPerPixel") == 3 and _DECODERS[header.syntax] == "jpeg8_decode":
        stream = parse(first)
        if stream.marked_colours == "RGB" or (stream.marked_colours and not stream.is_lossless):
            return RGB if stream.marked_colours == "RGB" else YCBCR_CODED
    if header.syntax in uid.JPEG2000TransferSyntaxes and name.startswith("YBR"):
        is_undone = name in ("YBR_ICT", "YBR_RCT") or codestream_in(first).has_colour_transform  # by the decoder
        return RGB if is_undone else YCBCR_CODED
    return _PHOTOMETRICS[name]


def _coded_bits(header: Header, first: bytes) -> int:
    """Return the precision of a codestream, or the size of a sample that has none."""
    if header.syntax in uid.JPEG2000TransferSyntaxes:
        return max(codestream_in(first).bits)
    segments = jpeg_segments(first) if _DECODERS[header.syntax] else ()
    frame = next((each.body for each in segments if each.marker in (*JPEG_FRAMES, JPEG_LS_FRAME)), b"")
    return frame[0] if frame and 2 <= frame[0] <= 16 else header.number("BitsAllocated")


def _unused_low_bits(header: Header, coded_bits: int) -> int:
    high = header.number("HighBit")
    return max(0, high + 1 - header.number("BitsStored")) if high < coded_bits else 0


def _is_coded_as_meant(header: Header, first: bytes) -> bool:
    """Return True for lossy frames whose codestream holds the stored values themselves, and so can be restored."""
    is_signed = bool(header.number("PixelRepresentation"))
    if _has_palette(header) or _unused_low_bits(header, _coded_bits(header, first)):
        return False
    if header.syntax in _LOSSY_JPEG2000:
        return codestream_in(first).is_signed == is_signed
    return header.syntax in _LOSSY_JPEG and not is_signed


def _samples(header: Header, bits: int) -> Samples:
    is_signed = header.number("PixelRepresentation") and not _has_palette(header)
    if header.is_float:
        return Samples(np.dtype(f"f{header.number('BitsAllocated') // 8}"), 1)
    if bits <= 16 and not is_signed:
        return Samples.of_bits(bits)
    dtype = np.dtype(f"{'i' if is_signed else 'u'}{2 if bits <= 16 else 4 if bits <= 32 else 8}")
    return Samples(dtype, np.iinfo(dtype).max)


def _frame_coding(header: Header, first: bytes) -> FrameCoding:
    layout = as_pixel_options(header.dataset, number_of_frames=1, pixel_keyword=header.pixel_keyword)
    layout.pop("extended_offsets", None)
    bits, palette = header.number("BitsStored"), None
    if _has_palette(header):
        indices = np.arange(2**bits) - (layout["pixel_representation"] << bits - 1)
        palette = apply_color_lut(indices, header.dataset)[:, :3]
        bits = 8 * palette.itemsize
    layout["correct_unused_bits"] = False  # pydicom takes no notice of HighBit.
    layout["planar_configuration"] = header.number("PlanarConfiguration")
    channels, dtype = 3 if _has_palette(header) else layout["samples_per_pixel"], _samples(header, bits).dtype.str
    return FrameCoding(
        *(_PLAIN, layout["columns"], channels, dtype, bits, 1, False, None),
        syntax=str(header.syntax),
        function=_DECODERS[header.syntax],
        layout=layout,
        low_bits=_unused_low_bits(header, _coded_bits(header, first)),
        palette=palette,
    )


def _lossy_bits(header: Header, first: bytes) -> int:
    """Return BitsStored, unless the codestream has fewer bits or its values show that the attribute is wrong."""
    coded, stored = _coded_bits(header, first), header.number("BitsStored")
    if stored >= coded or (header.syntax in _LOSSY_JPEG and stored <= 8):
        return coded
    largest = isolated(call, str(_DECODERS[header.syntax]), first).max()
    return stored if largest < _OVERSHOOT * 2**stored else coded


def pixels_in(header: Header, frames: Frames, *, is_slide: bool) -> PagePixels:
    first = frames.samples(1)[0] if header.syntax.is_encapsulated else b""
    photometric, channels = _marked_photometric(header, first), header.number("SamplesPerPixel")
    if _is_coded_as_meant(header, first):
        compression, bits = _JPEG if header.syntax in _LOSSY_JPEG else _JPEG2000, _lossy_bits(header, first)
        spaces = {RGB: ("RGB", "RGB"), YCBCR_CODED: ("YCbCr", "RGB")}.get(photometric, (None, None))
        dtype = _samples(header, bits).dtype.str
        coding = SegmentCoding(compression, frames.size[1], channels, dtype, bits, 1, False, None, spaces)
    else:
        coding = _frame_coding(header, first)
    samples = _samples(header, coding.bits)
    if photometric == WHITE_IS_ZERO and not samples.fills_its_type:  # there is no white to take them from
        photometric = _BLACK_IS_ZERO
    blank = samples.peak if is_slide and coding.samples == 3 else 0
    return PagePixels(frames, coding, photometric, coding.samples, samples, blank)


def unmodelled_loss(header: Header, pixels: PagePixels) -> str | None:
    is_lossy = header.syntax in (*_LOSSY_JPEG, *_LOSSY_JPEG2000, uid.JPEGLSNearLossless)
    return "ppsd has no model of its lossy coding" if is_lossy and pixels.coding.compression == _PLAIN else None


def meaning_of_values(header: Header, pixels: PagePixels) -> tuple[Calibration | None, list[str]]:
    """Return the calibration of grey pixels, and notes on what a slope and an intercept cannot say."""
    if pixels.channels > 1:
        return None, ["its palette is applied"] if _has_palette(header) else []
    notes, is_inverted = [], pixels.photometric == WHITE_IS_ZERO
    if header.dataset.PhotometricInterpretation == "MONOCHROME1" and not is_inverted:
        notes.append("its pixels are to be shown inverted (MONOCHROME1)")
    group = "PixelValueTransformationSequence"
    lines = [
        (
            float(header.of_frame(each, group, "RescaleSlope") or 1),
            float(header.of_frame(each, group, "RescaleIntercept") or 0),
        )
        for each in range(1 if any(header.whole_shape) else header.frames)
    ]
    if len(set(lines)) > 1:
        listed = "; ".join(f"{slope:.12g}, {intercept:.12g}" for slope, intercept in lines)
        notes.append(f"each frame has its own slope and intercept, for the stored numbers: {listed}")
    elif "ModalityLUTSequence" in header.dataset:
        notes.append("its table of values (the modality LUT) is neither applied nor kept")
    slope, intercept = lines[0] if len(set(lines)) == 1 else (1, 0)
    return Calibration.of(pixels.samples, slope, intercept, is_inverted=is_inverted), notes
