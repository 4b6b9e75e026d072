"""Where jpeglib has no wheel, coefficients are recovered by quantising the decoded components again."""

import numpy as np

from ...picture.codings.jpeg import JpegCoding
from ...picture.colour import SEPARATE
from ...picture.geometry import Box, tiles
from .coefficients import read_components, unchecked_pixels
from .stream import JpegStream


def recover_coefficients(stream: JpegStream, *, checked: bool = True) -> list[np.ndarray]:
    pixels = read_components(stream) if checked else unchecked_pixels(stream)
    planes, whole = [], Box.around(stream.shape)
    for number, (steps, factors) in enumerate(zip(stream.steps, stream.factors, strict=True)):
        coding, indices = JpegCoding((steps,), (factors,), SEPARATE), np.zeros((*stream.blocks[number], 8, 8), np.int16)
        down, across = (8 * each for each in factors)
        for box in tiles(stream.shape, 960):  # which every block size divides
            window = box.grown(16, coding.grid).clipped(whole)
            samples = pixels[..., number][window.slices] / np.float32(2 ** (stream.bits - 8))
            found = np.rint(coding.planes([samples], window)[0].indices)  # type: ignore[attr-defined]
            place = indices[box.top // down : -(-box.bottom // down), box.left // across : -(-box.right // across)]
            found = found[(box.top - window.top) // down :, (box.left - window.left) // across :]
            place[...] = found[: place.shape[0], : place.shape[1]]
        planes.append(indices)
    return planes
