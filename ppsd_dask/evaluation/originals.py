"""Find the images that an evaluation or a benchmark is given."""

import os
from collections.abc import Iterable, Iterator

import numpy as np
from PIL import Image

from .. import storage
from ..datasets import search
from ..datasets.inputs import Inputs
from ..datasets.selection import Selection
from ..engine.settings import Settings
from ..errors import InputError, SettingsError, UnreadableError, printable, reading
from ..formats import Limits, open_source
from ..geometry import Box, upright
from ..picture.source import Samples
from ..storage import Name
from ..storage.ownership import InputFiles

Original = Name | np.ndarray | Image.Image
Named = tuple[str, str | np.ndarray]  # what to call it; and its location or its pixels


def _is_taken(location: str) -> bool:
    try:
        return not search.why_skipped(search.sniff_input(location), takes_containers=False)
    except OSError:  # reading it will fail with the reason
        return True


def _images_in(name: str) -> Iterator[str]:
    """Yield the images that a name stands for. A file keeps its name as it was given."""
    inputs = Inputs([name], Selection(), Settings())
    if inputs.is_one_name:
        yield name
        return
    for group in inputs.groups():
        located = ((storage.join(group.folder, each), is_found) for each, is_found in group.names.items())
        yield from (location for location, is_found in located if not is_found or _is_taken(location))


def _pixels_of(image: np.ndarray | Image.Image) -> np.ndarray:
    if isinstance(image, Image.Image) and image.mode not in ("L", "RGB", "F") and not image.mode.startswith("I"):
        image = image.convert("L" if image.mode in ("1", "LA") else "RGB")
    pixels = np.asarray(image)
    if pixels.dtype != np.uint8 or not pixels.size or not (pixels.ndim == 2 or pixels.shape[2:] == (3,)):
        raise SettingsError(
            f"an original must be uint8 of shape (H, W) or (H, W, 3), not {pixels.dtype} {pixels.shape}"
        )
    return np.ascontiguousarray(pixels)


def gather_originals(originals: Iterable[Original]) -> tuple[list[Named], InputFiles]:
    """Return the originals with their names, and their files. A folder or a pattern stands for its images."""
    found: list[Named] = []
    names = []
    for number, each in enumerate(originals):
        if isinstance(each, str | os.PathLike):
            names.append(storage.normalise(each))
            found += [(storage.public(location), location) for location in _images_in(names[-1])]
        else:
            found.append((f"array {number}", _pixels_of(each)))
    if names and not found:
        raise InputError(f"{' '.join(map(printable, names))}: there are no images in it")
    return found, InputFiles(*(location for _, location in found if isinstance(location, str)))


def read_original(location: str | np.ndarray, max_pixels: int) -> np.ndarray:
    """Read an original as upright 8-bit grey or RGB."""
    if isinstance(location, np.ndarray):
        return location
    source = open_source(location, Limits(max_pixels)).first_plane()
    info, whole = source.info, Box.around(source.info.shape)
    with reading(location):
        Limits(max_pixels).check_whole(info.shape, 60 * info.channels)
        if info.colour == "cmyk":
            raise UnreadableError("an original must be grey or RGB")
    pixels = Samples.of_bits(8).convert(source.decoded(whole), info.samples)
    pixels = upright(pixels[..., : info.colour_channels], info.orientation)
    return np.ascontiguousarray(pixels if info.colour == "rgb" else pixels[..., 0])
