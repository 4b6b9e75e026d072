"""The metadata that travels with the pixels, and its units."""

import dataclasses
import re
from dataclasses import dataclass, field
from typing import Any

from .. import geo
from ..geo import TiffTag
from ..palette import Palette
from . import iptc, xmp
from .exif import bare_exif, exif_dpi, exif_orientation, with_orientation, without_previews

# Each with its symbol in OME-XML, and its size in micrometres or in seconds.
_LENGTHS = {
    "picometer": ("pm", 1e-6),
    "angstrom": ("Å", 1e-4),
    "nanometer": ("nm", 1e-3),
    "micrometer": ("µm", 1.0),
    "millimeter": ("mm", 1e3),
    "centimeter": ("cm", 1e4),
    "decimeter": ("dm", 1e5),
    "meter": ("m", 1e6),
    "kilometer": ("km", 1e9),
    "inch": ("in", 25400.0),
    "foot": ("ft", 304800.0),
    "yard": ("yd", 914400.0),
    "mile": ("mi", 1609344e3),
}
_TIMES = {"femtosecond": "fs", "picosecond": "ps", "nanosecond": "ns", "microsecond": "µs", "millisecond": "ms"}
_TIMES |= {"second": "s", "minute": "min", "hour": "h", "day": "d"}

MICRONS = {name: size for name, (_, size) in _LENGTHS.items()}
SYMBOLS = {name: symbol for name, (symbol, _) in _LENGTHS.items()} | _TIMES
_NAMES = {symbol: name for name, symbol in SYMBOLS.items()}
# What people type into ImageJ, whose units are free text.
_SPELLINGS = {name: name for name in SYMBOLS} | {symbol.lower(): name for symbol, name in _NAMES.items()}
_SPELLINGS |= {"um": "micrometer", "micron": "micrometer", "us": "microsecond", "hr": "hour", "feet": "foot"}
_SPELLINGS |= {"inches": "inch", "ångström": "angstrom"}
_CASE_MATTERS = ("Mm", "Pm", "Ms", "Ps")  # mega and peta

JPEG_ICC = b"ICC_PROFILE\0"
# The tags of EXIF's first directory that are about the image, and not about how it is stored: description, make,
# model, date, artist and copyright; and Windows' rating, title, comment, author, keywords and subject.
DESCRIPTIVE_TAGS = (270, 271, 272, 306, 315, 33432, 18246, 18249, 40091, 40092, 40093, 40094, 40095)
NAMING_TAGS = {269: "Title", 285: "Page", 316: "Computer"}

# What a message calls each field that a format cannot hold.
NAMES = {
    "icc": "the colour profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "the resolution",
    "cicp": "the colour code",
    "geo_tags": "the map's tags",
    "iptc": "IPTC",
    "texts": "comments and text fields",
    "colour_chunks": "gamma and chromaticities",
    "axes": "physical sizes and positions",
    "channels": "channel names and colours",
    "magnification": "the objective's power",
    "palette": "the palette and its indices",
    "image_label": "the labels' colours and properties",
    "label_images": "the whole image's labels",
}


def unit_named(text: object) -> str | None:
    """Return OME-Zarr's name for a unit, or None if it is not known."""
    spelt = re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), str(text)).strip().rstrip(".")
    if spelt in _CASE_MATTERS:
        return None
    spelt = spelt.lower().replace("\N{GREEK SMALL LETTER MU}", "µ").replace("metre", "meter")
    spelt = re.sub(r"^([fpnuµm]?)sec(?:ond)?s?$", r"\1s", spelt)
    return _SPELLINGS.get(spelt) or _SPELLINGS.get(spelt.removesuffix("s"))


def is_time(unit: str | None) -> bool:
    return unit in _TIMES


@dataclass(frozen=True)
class Axis:
    name: str  # t, z, y or x
    step: float
    unit: str | None = None  # as OME-Zarr spells it
    origin: float = 0.0


@dataclass(frozen=True)
class Channel:
    name: str | None = None
    colour: str | None = None  # RRGGBB
    window: tuple[float, float] | None = None  # the values that a viewer shows as black and as white


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = None
    exif: bytes | None = None  # from its TIFF header on
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None  # across, down
    cicp: tuple[int, int] | None = None  # colour primaries and transfer function, by ITU-T H.273
    geo_tags: tuple[TiffTag, ...] = ()
    iptc: bytes | None = None
    texts: tuple[tuple[str, str], ...] = ()  # keyword and text, as in PNG; a JPEG's are all "Comment"
    colour_chunks: tuple[tuple[bytes, bytes], ...] = ()  # PNG's gAMA, cHRM and their kin
    axes: tuple[Axis, ...] = ()
    channels: tuple[Channel, ...] = ()
    magnification: float | None = None  # the power of a microscope's objective
    palette: Palette | None = None
    image_label: str | None = None  # OME-Zarr's attribute, as JSON
    label_images: tuple[tuple[str, str], ...] = field(default=(), repr=False)  # OME-Zarr's, by name and location
    is_cropped: bool = False
    keeps_orientation: bool = False  # the pixels are not turned, so EXIF and XMP still tell how to show them

    @property
    def found(self) -> list[str]:
        return [name for name in NAMES if getattr(self, name)]

    @property
    def is_indexed(self) -> bool:
        """Whether the pixels are numbers in the palette, which must be neither scaled nor averaged."""
        return self.palette is not None and self.palette.indices is None

    @property
    def orientation(self) -> int:
        """The orientation that EXIF states. A writer repeats it wherever its format has a place of its own."""
        return exif_orientation(self.exif)

    def axis(self, name: str) -> Axis | None:
        """Return an axis as the file gave it, or else as its resolution implies."""
        implied = Axis(name, float(f"{25400 / self.dpi[name == 'y']:.12g}"), "micrometer") if self.dpi else None
        return next((each for each in self.axes if each.name == name), implied if name in "yx" else None)

    @property
    def comments(self) -> list[str]:
        """The texts, for formats that know no keywords."""
        return [text if keyword == "Comment" else f"{keyword}: {text}" for keyword, text in self.texts]

    @property
    def has_only_a_resolution(self) -> bool:
        """Whether `dpi` says all that the axes do."""
        return all(each.name in "yx" and each.unit in MICRONS and not each.origin for each in self.axes)

    def completed(self) -> "Metadata":
        """Return a copy with any resolution that is only implied, and without pointers to what no result holds."""
        microns = {each.name: each.step * MICRONS.get(each.unit or "", 0) for each in self.axes}
        physical = (25400 / microns["x"], 25400 / microns["y"]) if microns.get("x") and microns.get("y") else None
        dpi = physical or self.dpi or exif_dpi(self.exif or b"")
        is_sound = dpi and all(1e-3 < each < 2**31 for each in dpi)
        return dataclasses.replace(
            self, dpi=dpi if is_sound else None, xmp=self.xmp and xmp.without_attachments(self.xmp)
        )

    def turned_upright(self, orientation: int) -> "Metadata":
        """Return the metadata for pixels that have been turned, so that no viewer turns them again."""
        if self.keeps_orientation:
            return self
        turned = {"y": "x", "x": "y"} if orientation >= 5 else {}
        return dataclasses.replace(
            self,
            exif=self.oriented(1).exif,
            xmp=self.xmp and xmp.upright(self.xmp),
            dpi=(self.dpi[1], self.dpi[0]) if self.dpi and orientation >= 5 else self.dpi,
            axes=tuple(dataclasses.replace(each, name=turned.get(each.name, each.name)) for each in self.axes),
        )

    def rescaled(self, factor: float, bands: int) -> "Metadata":
        """Return the metadata for values multiplied by `factor`, of which the first `bands` are no alpha."""
        if factor == 1:
            return self
        channels = [
            dataclasses.replace(each, window=each.window and (each.window[0] * factor, each.window[1] * factor))
            for each in self.channels
        ]
        tags = geo.rescaled(self.geo_tags, factor, bands) if self.geo_tags else ()
        return dataclasses.replace(self, geo_tags=tags, channels=tuple(channels))

    def cropped(self, top: int, left: int) -> "Metadata":
        """Return the metadata for a window from that pixel on, without previews or indices that show the whole."""
        starts = {"y": top, "x": left}
        axes = [
            dataclasses.replace(each, origin=each.origin + each.step * starts.get(each.name, 0)) for each in self.axes
        ]
        return dataclasses.replace(
            self,
            exif=self.exif and without_previews(self.exif),
            xmp=self.xmp and xmp.without_previews(self.xmp),
            iptc=self.iptc and iptc.without_previews(self.iptc),
            texts=tuple(each for each in self.texts if not xmp.may_hold_an_image(each[1])),
            geo_tags=geo.without_statistics(geo.cropped(self.geo_tags, top, left)),
            axes=tuple(axes),
            palette=self.palette if self.is_indexed else None,
            is_cropped=True,
        )

    def oriented(self, orientation: int) -> "Metadata":
        """Return a copy whose EXIF states that orientation."""
        if self.orientation == orientation:
            return self
        return dataclasses.replace(self, exif=with_orientation(self.exif, orientation))


def colour_code(primaries: int, transfer: int) -> tuple[int, int] | None:
    """Return a colour code, or None for sRGB and for unspecified colours, which need no tag."""
    if (primaries in (1, 2) and transfer in (2, 13)) or max(primaries, transfer) > 255:
        return None
    return 1 if primaries == 2 else primaries, 13 if transfer == 2 else transfer


def from_pillow(info: dict[Any, Any]) -> Metadata:
    """Return the metadata in the `info` of a Pillow or pillow-heif image."""
    packet, dpi = info.get("xmp"), info.get("dpi")
    return Metadata(
        icc=info.get("icc_profile") or None,
        exif=bare_exif(info.get("exif")),
        xmp=(packet.encode() if isinstance(packet, str) else packet) or None,
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
    )
