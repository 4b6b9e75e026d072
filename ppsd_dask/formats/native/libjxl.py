"""libjxl, called in the copy that imagecodecs has loaded.

imagecodecs' own functions neither give nor take a colour space, profile or orientation, and call deep images linear.
"""

import ctypes
import functools
from ctypes import byref, c_double, c_float, c_int, c_size_t, c_uint32, c_void_p
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import CUT_OFF, UnreadableError
from ...picture.metadata.profiles import GAMMAS, PRIMARIES

if TYPE_CHECKING:  # A helper process need not import the solver.
    from ...picture.source import Info

_NEEDS_INPUT, _NEEDS_BUFFER, _HAS_COLOURS, _HAS_IMAGE = 2, 5, 0x100, 0x1000
_OF_THE_ORIGINAL, _OF_THE_PIXELS = 0, 1
_BITS_AS_CODED = 1

_FAILED, _HAS_MORE = 1, 2
_EFFORT, _MODULAR = 0, 11  # options of a frame
_SAMPLE_TYPES = {1: 2, 2: 3}  # by their size
_CUSTOM, _PLAIN_POWER = 2, 65535
_NAMED_PRIMARIES = {1: 1, 9: 9, 12: 11}  # under a D65 white, by their number in ITU-T H.273
_NAMED_TRANSFERS = {each: each for each in (1, 8, 13, 16, 17, 18)} | dict.fromkeys((6, 14, 15), 1)


class _ColourEngine(ctypes.Structure):
    _fields_ = (("pointers", c_void_p * 8),)


class _PixelFormat(ctypes.Structure):
    _fields_ = (
        ("channels", ctypes.c_uint),
        ("type", c_int),
        ("order", c_int),
        ("align", c_size_t),
    )


@functools.cache
def _library() -> Any:
    """Load libjxl through imagecodecs' extension, as a symbol is also looked for in the libraries that it needs."""
    from imagecodecs import _jpegxl

    library = ctypes.CDLL(_jpegxl.__file__)
    if not hasattr(library, "JxlDecoderCreate"):
        raise NotImplementedError("this build of imagecodecs hides libjxl")
    for name in ("JxlDecoderCreate", "JxlEncoderCreate", "JxlEncoderFrameSettingsCreate"):
        getattr(library, name).restype = c_void_p
    return library


def _profile(library: Any, decoder: Any, target: int) -> bytes:
    size = c_size_t()
    library.JxlDecoderGetICCProfileSize(decoder, target, byref(size))
    profile = ctypes.create_string_buffer(size.value)
    library.JxlDecoderGetColorAsICCProfile(decoder, target, profile, size)
    return profile.raw


def _expect(library: Any, decoder: Any, event: int) -> None:
    if (found := library.JxlDecoderProcessInput(decoder)) != event:
        raise UnreadableError(CUT_OFF if found == _NEEDS_INPUT else "damaged: libjxl cannot decode it")


def _decode(library: Any, decoder: Any) -> tuple[np.ndarray, bytes]:
    _expect(library, decoder, _HAS_COLOURS)
    basics = _BasicInfo()
    library.JxlDecoderGetBasicInfo(decoder, byref(basics))
    if not basics.uses_original_profile:  # A lossy file would otherwise come out in linear light.
        original = _profile(library, decoder, _OF_THE_ORIGINAL)
        library.JxlDecoderSetCms(decoder, library.JxlGetDefaultCms().contents)
        library.JxlDecoderSetOutputColorProfile(decoder, None, original, c_size_t(len(original)))
    profile = _profile(library, decoder, _OF_THE_PIXELS)
    _expect(library, decoder, _NEEDS_BUFFER)
    channels, dtype = (
        basics.num_color_channels + bool(basics.alpha_bits),
        "uint8" if basics.bits_per_sample <= 8 else "uint16",
    )
    pixels = np.zeros((basics.ysize, basics.xsize, channels), dtype)
    layout, place = _PixelFormat(channels, _SAMPLE_TYPES[pixels.itemsize]), c_void_p(pixels.ctypes.data)
    library.JxlDecoderSetImageOutBuffer(decoder, byref(layout), place, c_size_t(pixels.nbytes))
    library.JxlDecoderSetImageOutBitDepth(decoder, (c_uint32 * 3)(_BITS_AS_CODED))
    _expect(library, decoder, _HAS_IMAGE)
    return pixels, profile


def decode_with_profile(data: bytes) -> tuple[np.ndarray, bytes]:
    """Return the first frame as it is stored, (H, W, C), and the ICC profile of those values."""
    library = _library()
    if not hasattr(library, "JxlGetDefaultCms"):
        raise NotImplementedError("this libjxl manages no colours")
    library.JxlGetDefaultCms.restype = ctypes.POINTER(_ColourEngine)
    decoder = c_void_p(library.JxlDecoderCreate(None))
    try:
        library.JxlDecoderSubscribeEvents(decoder, _HAS_COLOURS | _HAS_IMAGE)
        library.JxlDecoderSetKeepOrientation(decoder, 1)
        library.JxlDecoderSetInput(decoder, data, c_size_t(len(data)))
        return _decode(library, decoder)
    finally:
        library.JxlDecoderDestroy(decoder)


class _BasicInfo(ctypes.Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("have_container", "xsize", "ysize", "bits_per_sample", "exponent_bits")),
        ("tone_mapping", c_float * 4),
        *((name, c_uint32) for name in ("uses_original_profile", "have_preview", "have_animation", "orientation")),
        *((name, c_uint32) for name in ("num_color_channels", "num_extra_channels", "alpha_bits")),
        ("others", ctypes.c_uint8 * 256),
    )


class _ColourEncoding(ctypes.Structure):
    _fields_ = (
        ("color_space", c_int),
        ("white_point", c_int),
        ("white_point_xy", c_double * 2),
        ("primaries", c_int),
        ("primaries_xy", c_double * 6),
        ("transfer_function", c_int),
        ("gamma", c_double),
        ("rendering_intent", c_int),
    )


def _call(name: str, *arguments: Any) -> int:
    if (status := getattr(_library(), f"JxlEncoder{name}")(*arguments)) == _FAILED:
        raise ValueError(f"libjxl refuses it in {name}")
    return status


def _colour_encoding(info: "Info") -> _ColourEncoding:
    encoding, (primaries, transfer) = _ColourEncoding(), info.metadata.cicp or (1, 13)
    _library().JxlColorEncodingSetToSRGB(byref(encoding), info.colour == "grey")
    if info.colour != "grey":
        encoding.primaries = _NAMED_PRIMARIES.get(primaries, _CUSTOM)
        red, green, blue, white = PRIMARIES[primaries]
        encoding.primaries_xy[:], encoding.white_point_xy[:] = (*red, *green, *blue), white
        if white != PRIMARIES[1][3]:
            encoding.white_point = _CUSTOM
    encoding.transfer_function = _NAMED_TRANSFERS.get(transfer, _PLAIN_POWER)
    encoding.gamma = 1 / GAMMAS.get(transfer, 1)
    return encoding


def _describe(encoder: c_void_p, pixels: np.ndarray, info: "Info", *, keeps_channels: bool) -> None:
    basic, extras = _BasicInfo(), info.channels - info.colour_channels
    _library().JxlEncoderInitBasicInfo(byref(basic))
    basic.ysize, basic.xsize = pixels.shape[:2]
    basic.bits_per_sample, basic.alpha_bits = info.samples.bits, extras * info.samples.bits
    basic.num_color_channels, basic.num_extra_channels = info.colour_channels, extras
    basic.uses_original_profile, basic.orientation = keeps_channels, info.metadata.orientation
    _call("UseContainer", encoder, True)
    _call("SetBasicInfo", encoder, byref(basic))
    if profile := info.metadata.icc:
        _call("SetICCProfile", encoder, profile, c_size_t(len(profile)))
    else:
        _call("SetColorEncoding", encoder, byref(_colour_encoding(info)))


def _output(encoder: c_void_p) -> bytes:
    pieces, buffer, status = [], ctypes.create_string_buffer(2**20), _HAS_MORE
    while status == _HAS_MORE:
        start, room = c_void_p(ctypes.addressof(buffer)), c_size_t(len(buffer))
        status = _call("ProcessOutput", encoder, byref(start), byref(room))
        pieces.append(ctypes.string_at(buffer, len(buffer) - room.value))
    return b"".join(pieces)


def compress(pixels: np.ndarray, info: "Info", distance: float, *, keeps_channels: bool) -> bytes:
    """Encode contiguous (H, W, C) pixels as a file, which is lossless at a distance of 0.

    Unless it `keeps_channels`, they are coded in libjxl's own colour space, XYB.
    """
    encoder = c_void_p(_library().JxlEncoderCreate(None))
    try:
        _describe(encoder, pixels, info, keeps_channels=keeps_channels)
        frame = c_void_p(_library().JxlEncoderFrameSettingsCreate(encoder, None))
        _call("SetFrameLossless", frame, distance == 0)
        _call("SetFrameDistance", frame, c_float(distance))
        _call("FrameSettingsSetOption", frame, _EFFORT, ctypes.c_int64(5))
        # The other mode suits only XYB.
        _call("FrameSettingsSetOption", frame, _MODULAR, ctypes.c_int64(keeps_channels))
        _call("SetFrameBitDepth", frame, (c_uint32 * 3)(_BITS_AS_CODED))
        layout = _PixelFormat(pixels.shape[2], _SAMPLE_TYPES[pixels.itemsize])
        _call("AddImageFrame", frame, byref(layout), c_void_p(pixels.ctypes.data), c_size_t(pixels.nbytes))
        _library().JxlEncoderCloseInput(encoder)
        return _output(encoder)
    finally:
        _library().JxlEncoderDestroy(encoder)
