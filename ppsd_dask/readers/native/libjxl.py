"""JPEG XL with its colour profile, by the libjxl inside imagecodecs, whose own call neither gives nor applies it."""

import ctypes
from typing import Any

import numpy as np

from ...errors import CUT_OFF, UnreadableError

_NEEDS_INPUT, _NEEDS_BUFFER, _HAS_COLOURS, _HAS_PICTURE = 2, 5, 0x100, 0x1000
_OF_THE_ORIGINAL, _OF_THE_PIXELS = 0, 1
_TYPES = {"uint8": 2, "uint16": 3}
_BITS_AS_CODED = 1
# Places in JxlBasicInfo, whose first fields all have 32 bits.
_WIDTH, _HEIGHT, _BITS, _IS_AS_ORIGINAL, _COLOURS, _ALPHA_BITS = 1, 2, 3, 9, 13, 15


class _ColourEngine(ctypes.Structure):
    _fields_ = (("pointers", ctypes.c_void_p * 8),)


class _PixelFormat(ctypes.Structure):
    _fields_ = (
        ("channels", ctypes.c_uint),
        ("type", ctypes.c_int),
        ("order", ctypes.c_int),
        ("align", ctypes.c_size_t),
    )


def _library() -> Any:
    from imagecodecs import _jpegxl

    library = ctypes.CDLL(_jpegxl.__file__)
    if not hasattr(library, "JxlGetDefaultCms"):
        raise NotImplementedError("this build of imagecodecs hides libjxl")
    library.JxlDecoderCreate.restype = ctypes.c_void_p
    library.JxlGetDefaultCms.restype = ctypes.POINTER(_ColourEngine)
    return library


def _profile(library: Any, decoder: Any, target: int) -> bytes:
    size = ctypes.c_size_t()
    library.JxlDecoderGetICCProfileSize(decoder, target, ctypes.byref(size))
    profile = ctypes.create_string_buffer(size.value)
    library.JxlDecoderGetColorAsICCProfile(decoder, target, profile, size)
    return profile.raw


def _expect(library: Any, decoder: Any, event: int) -> None:
    if (found := library.JxlDecoderProcessInput(decoder)) != event:
        raise UnreadableError(CUT_OFF if found == _NEEDS_INPUT else "damaged: libjxl cannot decode it")


def _decode(library: Any, decoder: Any) -> tuple[np.ndarray, bytes]:
    _expect(library, decoder, _HAS_COLOURS)
    basics = (ctypes.c_uint32 * 256)()
    library.JxlDecoderGetBasicInfo(decoder, basics)
    if not basics[_IS_AS_ORIGINAL]:  # A lossy file would otherwise come out in linear light.
        original = _profile(library, decoder, _OF_THE_ORIGINAL)
        library.JxlDecoderSetCms(decoder, library.JxlGetDefaultCms().contents)
        library.JxlDecoderSetOutputColorProfile(decoder, None, original, ctypes.c_size_t(len(original)))
    profile = _profile(library, decoder, _OF_THE_PIXELS)
    _expect(library, decoder, _NEEDS_BUFFER)
    channels, dtype = basics[_COLOURS] + bool(basics[_ALPHA_BITS]), "uint8" if basics[_BITS] <= 8 else "uint16"
    pixels = np.zeros((basics[_HEIGHT], basics[_WIDTH], channels), dtype)
    layout, place = _PixelFormat(channels, _TYPES[dtype]), ctypes.c_void_p(pixels.ctypes.data)
    library.JxlDecoderSetImageOutBuffer(decoder, ctypes.byref(layout), place, ctypes.c_size_t(pixels.nbytes))
    library.JxlDecoderSetImageOutBitDepth(decoder, (ctypes.c_uint32 * 3)(_BITS_AS_CODED))
    _expect(library, decoder, _HAS_PICTURE)
    return pixels, profile


def decode_with_profile(data: bytes) -> tuple[np.ndarray, bytes]:
    """The first frame as it is stored, (H, W, C), and the ICC profile of those values."""
    library = _library()
    decoder = ctypes.c_void_p(library.JxlDecoderCreate(None))
    try:
        library.JxlDecoderSubscribeEvents(decoder, _HAS_COLOURS | _HAS_PICTURE)
        library.JxlDecoderSetKeepOrientation(decoder, 1)
        library.JxlDecoderSetInput(decoder, data, ctypes.c_size_t(len(data)))
        return _decode(library, decoder)
    finally:
        library.JxlDecoderDestroy(decoder)
