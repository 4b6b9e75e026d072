"""libjxl's encoder, called in the copy that imagecodecs has loaded.

imagecodecs' own function takes no colour space, profile or orientation, and calls all deep pictures linear.
"""

import ctypes
import functools
from ctypes import byref, c_double, c_float, c_int, c_size_t, c_uint32, c_void_p
from typing import Any

import numpy as np

from ...picture.metadata.profiles import GAMMAS, PRIMARIES
from ...picture.source import Info

_FAILED, _HAS_MORE = 1, 2
_EFFORT, _MODULAR = 0, 11  # options of a frame
_SAMPLE_TYPES = {1: 2, 2: 3}  # by their size
_DEPTH_OF_THE_FILE = 1
_CUSTOM, _PLAIN_POWER = 2, 65535
_NAMED_PRIMARIES = {1: 1, 9: 9, 12: 11}  # under a D65 white, by their number in ITU-T H.273
_NAMED_TRANSFERS = {each: each for each in (1, 8, 13, 16, 17, 18)} | dict.fromkeys((6, 14, 15), 1)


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


class _PixelFormat(ctypes.Structure):
    _fields_ = (("num_channels", c_uint32), ("data_type", c_int), ("endianness", c_int), ("align", c_size_t))


@functools.cache
def _library() -> Any:
    from imagecodecs import _jpegxl

    library = ctypes.CDLL(_jpegxl.__file__)  # a symbol is also looked for in the libraries that this one needs
    library.JxlEncoderCreate.restype = library.JxlEncoderFrameSettingsCreate.restype = c_void_p
    return library


def _call(name: str, *arguments: Any) -> int:
    if (status := getattr(_library(), f"JxlEncoder{name}")(*arguments)) == _FAILED:
        raise ValueError(f"libjxl refuses it in {name}")
    return status


def _colour_encoding(info: Info) -> _ColourEncoding:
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


def _describe(encoder: c_void_p, pixels: np.ndarray, info: Info, *, keeps_channels: bool) -> None:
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


def compress(pixels: np.ndarray, info: Info, distance: float, *, keeps_channels: bool) -> bytes:
    """A file of contiguous (H, W, C) pixels, lossless at a distance of 0.

    Unless it `keeps_channels`, they are coded in libjxl's own colour space, XYB.
    """
    encoder = c_void_p(_library().JxlEncoderCreate(None))
    try:
        _describe(encoder, pixels, info, keeps_channels=keeps_channels)
        frame = c_void_p(_library().JxlEncoderFrameSettingsCreate(encoder, None))
        _call("SetFrameLossless", frame, distance == 0)
        _call("SetFrameDistance", frame, c_float(distance))
        _call("FrameSettingsSetOption", frame, _EFFORT, ctypes.c_int64(5))
        _call(
            "FrameSettingsSetOption", frame, _MODULAR, ctypes.c_int64(keeps_channels)
        )  # the other mode suits only XYB
        _call("SetFrameBitDepth", frame, (c_uint32 * 3)(_DEPTH_OF_THE_FILE))
        layout = _PixelFormat(pixels.shape[2], _SAMPLE_TYPES[pixels.itemsize])
        _call("AddImageFrame", frame, byref(layout), c_void_p(pixels.ctypes.data), c_size_t(pixels.nbytes))
        _library().JxlEncoderCloseInput(encoder)
        return _output(encoder)
    finally:
        _library().JxlEncoderDestroy(encoder)
