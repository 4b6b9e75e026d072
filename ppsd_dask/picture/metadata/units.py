"""Units of length and time. They travel under the names that OME-Zarr gives them."""

import re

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


def unit_named(text: object) -> str | None:
    """None if it is not known."""
    spelt = re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), str(text)).strip().rstrip(".")
    if spelt in _CASE_MATTERS:
        return None
    spelt = spelt.lower().replace("\N{GREEK SMALL LETTER MU}", "µ").replace("metre", "meter")
    spelt = re.sub(r"^([fpnuµm]?)sec(?:ond)?s?$", r"\1s", spelt)
    return _SPELLINGS.get(spelt) or _SPELLINGS.get(spelt.removesuffix("s"))


def is_time(unit: str | None) -> bool:
    return unit in _TIMES
