"""Zarr: an array (v2 or v3) or an OME-Zarr group is read. A result's staged arrays are finished here."""

import contextlib
import dataclasses
import itertools
import json
import math
import re
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from ... import storage
from ...codecs.base import Codec
from ...errors import InputError, SettingsError, UnreadableError, reading
from ...geometry import Box, sample_boxes, tiles
from ...picture import geo
from ...picture.limits import Limits
from ...picture.metadata import Axis, Metadata
from ...picture.palette import Palette
from ...picture.source import Info, Payload, Samples, Source, further
from ...picture.stack import Stack, StackSource
from ..decoded import array_info, decoded_source, palette_source, unchanged_source, usual_peak
from .attributes import array_arguments as array_arguments
from .attributes import array_dtype as array_dtype
from .attributes import group_metadata as group_metadata
from .attributes import label_colours, multiscale_attribute, read_axes, read_metadata

_LABELS = "it holds labels"
_BY_TYPE = {"time": "t", "channel": "c"}
_MOST_UNCHECKED = 2**30  # samples; a larger array must show that it holds something
_LABEL_CHUNK = 1024  # pixels a side
_LEAST_STORED = 0.001
_TRACED_CHUNKS, _TRACED_BYTES = 256, 2**18
_COLOUR_NAMES = (["r", "g", "b"], ["red", "green", "blue"])


@dataclass(frozen=True)
class ZarrWindows:
    """Reads (y, x, channel) windows of one plane, whichever way the array orders them."""

    name: str
    array: Any
    dtype: np.dtype  # of its values
    axes: str
    index: dict[str, int]  # on each axis that is not the plane's own
    has_gaps: bool = False  # NaN is its mark for no data

    def __call__(self, box: Box) -> np.ndarray:
        where = {"c": slice(None), **self.index, **dict(zip("yx", box.slices, strict=True))}
        with reading(self.name):
            pixels = self.array[tuple(where[axis] for axis in self.axes)]
            if pixels.dtype.kind == "f" and not self.has_gaps and not np.isfinite(pixels).all():
                raise UnreadableError("it holds values that are not finite")
        kept = [axis for axis in self.axes if axis not in self.index]
        pixels = pixels.transpose([kept.index(axis) for axis in "yxc" if axis in kept])
        return np.atleast_3d(pixels).astype(self.dtype, copy=False)


def _store(location: str) -> Any:
    """Return the store by which Zarr finds a location. It would take a path with `::` for a chain of URLs."""
    if not storage.is_web(location):
        return location if storage.is_url(location) else Path(location)
    from ...storage.web import WebFileSystem

    address, query = storage.urls.split_query(location)
    return zarr.storage.FsspecStore(WebFileSystem(query, asynchronous=True), read_only=True, path=address.rstrip("/"))


def _open(location: str) -> Any:
    return zarr.open(_store(location), mode="r")


def _ome(node: Any) -> dict[str, Any]:
    return dict(node.attrs.get("ome", node.attrs))


def _find_image(location: str) -> tuple[str, dict[str, Any], list[str]]:
    """Return the full-size array's location, its group's attributes, and what else is there."""
    node = _open(location)
    if isinstance(node, zarr.Array):
        return location, {}, []
    ome = _ome(node)
    if "plate" in ome or "well" in ome:
        raise UnreadableError("it is a plate of many images; name them with a pattern, such as 'PLATE.zarr/*/*/[0-9]*'")
    if "multiscales" in ome:
        others: list[str] = [*further(len(ome["multiscales"]) - 1, "pyramid")]
        full_size = storage.join(location, ome["multiscales"][0]["datasets"][0]["path"])
        labels = storage.join(location, "labels") if "labels" in node else None
        return full_size, ome | {"ppsd": node.attrs.get("ppsd"), "labels": labels}, others
    if "bioformats2raw.layout" in ome:
        count = next(number for number in itertools.count(1) if str(number) not in node)
        array, attributes, others = _find_image(storage.join(location, "0"))
        if storage.exists(storage.join(location, "OME/METADATA.ome.xml")):
            others.append("OME/METADATA.ome.xml")
        return array, attributes, [*further(count - 1, "image"), *others]
    names = list(node.array_keys())
    if len(names) != 1:
        raise UnreadableError(f"the Zarr group holds {len(names)} arrays; name one of them")
    return storage.join(location, names[0]), {}, []


def _listed_axes(array: Any, ome: dict[str, Any]) -> list[dict[str, str]]:
    own = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    listed = ome["multiscales"][0].get("axes") or (own or "tczyx"[-array.ndim :]) if ome else own
    return [each if isinstance(each, dict) else {"name": str(each)} for each in listed]


def _axis_names(array: Any, listed: list[dict[str, str]]) -> tuple[str, bool]:
    """Return the axes' names, and whether the file gave them.

    Without names, a short first or last axis of three holds the channels.
    """
    aliases = {"time": "t", "channel": "c", "band": "c"}
    names = [
        _BY_TYPE.get(each.get("type", "")) or aliases.get(each["name"].lower(), each["name"].lower()) for each in listed
    ]
    if len(set(names)) == len(names) == array.ndim and {"y", "x"} <= set(names) <= set("tczyx"):
        return "".join(names), True
    if array.ndim not in range(2, 6):
        raise UnreadableError(f"an array of shape {array.shape} is not an image; ppsd.restore_array takes any stack")
    if array.ndim > 2 and array.shape[-1] <= 4 < array.shape[-3]:
        return "tzyxc"[-array.ndim :], False
    return "cyx" if array.ndim == 3 and array.shape[0] <= 4 else "tczyx"[-array.ndim :], False


def _is_one_colour_image(count: int, dtype: np.dtype, is_named: bool, ome: dict[str, Any], metadata: Metadata) -> bool:
    """Return whether the channel axis holds the colours of one image, and not separate measurements."""
    if ome.get("ppsd") and not ome["ppsd"].get("is_stack"):
        return count <= 4
    if metadata.channels:
        names = [(each.name or "").lower() for each in metadata.channels]
        has_colours = [(each.colour or "").upper() for each in metadata.channels] == ["FF0000", "00FF00", "0000FF"]
        is_unnamed = all(not name or name.startswith("channel") for name in names)
        return names in _COLOUR_NAMES or (has_colours and is_unnamed and dtype == np.uint8)
    return count == 3 or (count <= 4 and not (is_named and ome))


def _check_stored(location: str, array: Any) -> None:
    """Refuse a huge array that is all but empty, since a few bytes of JSON can describe years of work."""
    if array.size <= _MOST_UNCHECKED or storage.is_web(location):
        return
    chunks = math.prod(-(-side // each) for side, each in zip(array.shape, array.shards or array.chunks, strict=True))
    files = (name for name, _ in storage.files_below(location) if not name.startswith((".z", "zarr.json")))
    stored = sum(1 for _ in itertools.islice(files, math.ceil(_LEAST_STORED * chunks)))
    if stored < _LEAST_STORED * chunks:
        raise UnreadableError(
            f"it is all but empty: {stored:,} of its {chunks:,} chunks are stored, for {array.size / 1e9:,.1f} "
            "gigapixels; copy out the part that holds data"
        )


def traces_of(location: str) -> list[Any]:
    """Return what changes with a store that cannot be listed: its metadata, and a sample of its chunks."""
    place, ome, _ = _find_image(location.rstrip("/"))
    array = _open(place)
    counts = [-(-side // each) for side, each in zip(array.shape, array.shards or array.chunks, strict=True)]
    numbers = np.unique(np.linspace(0, math.prod(counts) - 1, _TRACED_CHUNKS).astype(int))
    keys = [array.metadata.encode_chunk_key(tuple(map(int, np.unravel_index(each, counts)))) for each in numbers]

    def trace(key: str) -> tuple[Any, int] | None:
        with contextlib.suppress(FileNotFoundError):
            start = storage.read_ranges(storage.join(place, key), [(0, _TRACED_BYTES)])[0]
            return storage.signature(storage.join(place, key)) if len(start) == _TRACED_BYTES else None, zlib.crc32(
                start
            )
        return None

    with ThreadPoolExecutor(storage.remote.AT_ONCE) as pool:
        ome.pop("labels", None)  # It is no attribute, and an address may be signed anew.
        return [ome, array.shape, str(array.dtype), *pool.map(trace, keys)]


def _samples(windows: list[ZarrWindows], shape: tuple[int, int]) -> Samples:
    dtype = windows[0].dtype
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return Samples(dtype, usual_peak(dtype, 0))
    some = windows[:: -(-len(windows) // 8)]
    parts = (each(box) for each in some for box in sample_boxes(shape))
    return Samples(dtype, usual_peak(dtype, max(each.max(initial=0, where=np.isfinite(each)) for each in parts)))


def _as_written(info: Info, ours: dict[str, Any]) -> Info:
    """Add to an earlier result's info what the shape of its array cannot tell."""
    colour = ours.get("colour", info.colour) if info.channels >= 3 else info.colour
    has_bands = bool(ours.get("has_bands")) and info.channels > 1
    return dataclasses.replace(info, colour=colour, has_bands=has_bands, nodata=geo.nodata_in(info.metadata.geo_tags))


def _open_label_image(location: str) -> tuple[Any, list[Axis], dict[str, Any]]:
    """Return a label image's full-size array, its axes, and its `image-label` attribute."""
    place, ome, _ = _find_image(location)
    _check_stored(place, array := _open(place))
    names, _ = _axis_names(array, listed := _listed_axes(array, ome))
    if not names.endswith("yx"):
        raise UnreadableError("its last axes are not y and x")
    given = {each.name: each for each in read_axes(names, listed, ome)}
    described = {key: value for key, value in ome.get("image-label", {}).items() if key != "version"}
    return array, [given.get(name, Axis(name, 1.0)) for name in names], described


def _label_images(location: str) -> tuple[tuple[str, str], ...]:
    """Return the name and location of each image in a `labels` group, or none if any of them cannot be carried on."""
    with contextlib.suppress(InputError), reading(location):
        names = _ome(_open(location))["labels"]
        if all(re.fullmatch(r"\w[^/\\]*", name) and _open_label_image(storage.join(location, name)) for name in names):
            return tuple((name, storage.join(location, name)) for name in names)
    return ()


def _write_label_levels(finer: Any, name: str, folder: str, axes: list[Axis], levels: int) -> None:
    """Copy an array of labels chunk by chunk, and make each further level of every second pixel."""
    for level in range(levels):
        step = 2 if level else 1
        lead, (height, width) = finer.shape[:-2], (-(-side // step) for side in finer.shape[-2:])
        array = zarr.create_array(
            _store(f"{folder}/{level}"),
            shape=(*lead, height, width),
            chunks=(*[1] * len(lead), min(height, _LABEL_CHUNK), min(width, _LABEL_CHUNK)),
            dtype=finer.dtype,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=[each.name for each in axes],
        )
        for plane, box in itertools.product(np.ndindex(*lead), tiles((height, width), _LABEL_CHUNK)):
            with reading(name):
                labels = finer[*plane, *Box(*(step * edge for edge in box)).slices]
            array[*plane, *box.slices] = labels[::step, ::step]
        finer = array


def write_label_images(label_images: Sequence[tuple[str, str]], folder: str, levels: int) -> None:
    """Write label images into a result's `labels` group, each with as many levels as the result has."""
    if not label_images:
        return
    storage.remove(group := f"{folder}/labels")
    listed = {"version": "0.5", "labels": [name for name, _ in label_images]}
    zarr.create_group(_store(group), attributes={"ome": listed})
    for name, location in label_images:
        with reading(location):
            array, axes, described = _open_label_image(location)
        pyramid = multiscale_attribute(axes, levels, holds_labels=True) | {"name": name}
        ome = {"version": "0.5", "multiscales": [pyramid], "image-label": described}
        zarr.create_group(_store(f"{group}/{name}"), attributes={"ome": ome})
        _write_label_levels(array, location, f"{group}/{name}", axes, levels)


def read(location: str, limits: Limits, codec: Codec | None) -> Source:
    place, ome, others = _find_image(storage.absolute(location).rstrip("/"))
    array = _open(place)
    listed = _listed_axes(array, ome)
    names, is_named = _axis_names(array, listed)
    sizes = dict(zip(names, array.shape, strict=True))
    is_widened = (ome.get("ppsd") or {}).get("dtype") == "uint8"
    dtype = np.dtype(np.uint8) if is_widened else array.dtype.newbyteorder("=")
    metadata, unread = read_metadata(names, listed, ome, dict(array.attrs))
    if ome.get("labels"):
        label_images = _label_images(ome["labels"])
        metadata = dataclasses.replace(metadata, label_images=label_images)
        others += [] if label_images else [Payload("its labels")]
    is_colour = "c" in sizes and _is_one_colour_image(sizes["c"], dtype, is_named, ome, metadata)
    lead = [axis for axis in "tcz" if axis in sizes and not (axis == "c" and is_colour)]
    try:
        info = array_info((sizes["y"], sizes["x"], sizes["c"] if is_colour else 1), array.dtype, 1)
    except SettingsError as error:
        raise UnreadableError(str(error)) from error
    if not array.size:
        raise UnreadableError(f"an array of shape {array.shape} holds no image")
    _check_stored(place, array)
    limits.check_task(array.size // info.channels)
    Limits(limits.max_pixels).check_whole((math.prod(array.chunks), 1), array.dtype.itemsize)
    places = itertools.product(*(range(sizes[axis]) for axis in lead))
    has_gaps = math.isnan(geo.nodata_in(metadata.geo_tags) or 0)
    windows = [
        ZarrWindows(location, array, dtype, names, dict(zip(lead, each, strict=True)), has_gaps) for each in places
    ]
    others += [f"its attributes ({', '.join(unread[:6])})"] if unread else []
    info = dataclasses.replace(info, format="Zarr", samples=_samples(windows, info.shape), metadata=metadata)
    if ours := ome.get("ppsd"):
        info = _as_written(info, ours)
    whole, open_plane = dataclasses.replace(info, left_out=tuple(others)), partial(decoded_source, codec=codec)
    if isinstance(labels := ome.get("image-label"), dict):
        is_one_byte = len(windows) == 1 and info.channels == 1 and dtype == np.uint8
        colours = label_colours(ome) if is_one_byte else None
        labels = {key: value for key, value in labels.items() if key != "version"}  # The result has its own.
        if not (colours and set(labels) == {"colors"}):
            metadata = dataclasses.replace(metadata, image_label=json.dumps(labels))
        whole = dataclasses.replace(whole, holds_labels=True, metadata=metadata)
        if colours:
            return palette_source(whole, Palette(colours, windows[0]), _LABELS)
        open_plane = partial(unchanged_source, why=_LABELS)
    if len(windows) == 1:
        return open_plane(whole, windows[0])
    planes = [partial(open_plane, dataclasses.replace(info, holds_labels=whole.holds_labels), each) for each in windows]
    return StackSource(whole, Stack("".join(lead), tuple(sizes[axis] for axis in lead), planes))
