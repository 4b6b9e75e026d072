"""ICC profiles that are made here: from a colour code, or from a profile for another number of channels."""

import contextlib
import struct
from collections.abc import Sequence

import numpy as np

_D65, _D50 = (0.3127, 0.329), (0.9642, 1.0, 0.8249)
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
_SPACES = {b"GRAY": "grey", b"RGB ": "rgb", b"CMYK": "cmyk"}
_HEADER = 128

# By ITU-T H.273: the chromaticities of red, green, blue and white.
PRIMARIES = {
    1: ((0.64, 0.33), (0.3, 0.6), (0.15, 0.06), _D65),
    4: ((0.67, 0.33), (0.21, 0.71), (0.14, 0.08), (0.31, 0.316)),
    5: ((0.64, 0.33), (0.29, 0.6), (0.15, 0.06), _D65),
    6: ((0.63, 0.34), (0.31, 0.595), (0.155, 0.07), _D65),
    7: ((0.63, 0.34), (0.31, 0.595), (0.155, 0.07), _D65),
    9: ((0.708, 0.292), (0.17, 0.797), (0.131, 0.046), _D65),
    11: ((0.68, 0.32), (0.265, 0.69), (0.15, 0.06), (0.314, 0.351)),
    12: ((0.68, 0.32), (0.265, 0.69), (0.15, 0.06), _D65),
}
GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0}  # the transfer functions that are plain powers
_VIDEO_TRANSFERS = (1, 6, 14, 15, 16, 17, 18)  # BT.709 by four names, PQ, DCI and HLG
_SRGB_TRANSFER, _SRGB_CURVE = 13, (2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)


def is_common(code: tuple[int, int]) -> bool:
    """Return whether a colour code is one of those that cameras and displays use."""
    return code[0] in PRIMARIES and code[1] in (*GAMMAS, _SRGB_TRANSFER, *_VIDEO_TRANSFERS)


def colour_of_profile(profile: bytes) -> str | None:
    """Return the colour model that a profile describes, or None if it is no profile."""
    return _SPACES.get(profile[16:20], "other") if profile[36:40] == b"acsp" else None


def _fixed(values: Sequence[float] | np.ndarray) -> bytes:
    return np.rint(np.ravel(values) * 65536).astype(">i4").tobytes()


def _xyz(values: Sequence[float] | np.ndarray) -> bytes:
    return b"XYZ \0\0\0\0" + _fixed(values)


def _words(text: str) -> bytes:
    return struct.pack(">4s4xII4sII", b"mluc", 1, 12, b"enUS", 2 * len(text), 28) + text.encode("utf-16-be")


def _colorants(primaries: int) -> dict[bytes, bytes]:
    """Return the tags of the primaries, adapted to the D50 in which profiles meet."""
    *corners, white = (np.array([x, y, 1 - x - y]) / y for x, y in PRIMARIES[primaries])
    matrix = np.transpose(corners)
    adaptation = np.linalg.inv(_BRADFORD) @ np.diag(_BRADFORD @ _D50 / (_BRADFORD @ white)) @ _BRADFORD
    red, green, blue = (adaptation @ (matrix * np.linalg.solve(matrix, white))).T
    return {
        b"rXYZ": _xyz(red),
        b"gXYZ": _xyz(green),
        b"bXYZ": _xyz(blue),
        b"chad": b"sf32\0\0\0\0" + _fixed(adaptation),
    }


def _profile(name: str, colour: str, primaries: int, curve: bytes) -> bytes:
    """Return a display profile of version 4."""
    tags = {b"desc": _words(name), b"cprt": _words("No copyright"), b"wtpt": _xyz(_D50)}
    if colour == "grey":
        tags[b"kTRC"] = curve
    else:
        tags |= _colorants(primaries) | dict.fromkeys((b"rTRC", b"gTRC", b"bTRC"), curve)
    start, table, content = _HEADER + 4 + 12 * len(tags), b"", b""
    for signature, body in tags.items():
        table += struct.pack(">4sII", signature, start + len(content), len(body))
        content += body + bytes(-len(body) % 4)
    kind = b"mntr" + (b"GRAY" if colour == "grey" else b"RGB ") + b"XYZ "
    header = struct.pack(">I4xI12s3H6x4s28x", start + len(content), 0x04300000, kind, 2000, 1, 1, b"acsp")
    return (header + _fixed(_D50)).ljust(_HEADER, b"\0") + struct.pack(">I", len(tags)) + table + content


def from_colour_code(code: tuple[int, int], colour: str) -> bytes | None:
    """Make a profile for a colour code. There is none for HDR, nor for video's curves, on which viewers disagree."""
    primaries, transfer = code
    if primaries not in PRIMARIES or transfer not in (_SRGB_TRANSFER, *GAMMAS) or colour == "cmyk":
        return None
    kind, numbers = (0, (GAMMAS[transfer],)) if transfer in GAMMAS else (3, _SRGB_CURVE)
    curve = struct.pack(">4s4xH2x", b"para", kind) + _fixed(numbers)
    return _profile(f"H.273 primaries {primaries}, transfer {transfer}", colour, primaries, curve)


def _tag(profile: bytes, wanted: bytes) -> bytes:
    with contextlib.suppress(struct.error):
        for number in range(struct.unpack_from(">I", profile, _HEADER)[0]):
            signature, start, size = struct.unpack_from(">4sII", profile, _HEADER + 4 + 12 * number)
            if signature == wanted:
                return profile[start : start + size]
    return b""


def with_same_greys(profile: bytes, colour: str) -> bytes | None:
    """Make an RGB profile from a grey one, or the reverse, if a plain curve gives its tones."""
    curve = _tag(profile, b"gTRC" if colour == "grey" else b"kTRC")
    if profile[20:24] != b"XYZ " or not curve.startswith((b"curv", b"para")):
        return None
    return _profile("The greys of the input's profile", colour, 1, curve)
