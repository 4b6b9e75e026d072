"""C(x): compress, then decompress, a batch of planes. Each codec's module is loaded when it is asked for."""

import dataclasses
import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..errors import SettingsError

if TYPE_CHECKING:
    from .base import Codec

# Each name is a module here, and the value its class.
CODECS = {
    "jpeg": "Jpeg",
    "jpeg2000": "Jpeg2000",
    "hevc": "Hevc",
    "webp": "Webp",
    "avif": "Avif",
    "scalar": "Scalar",
    "pairs": "Pairs",
}


def parse_codec(spec: "str | Codec | Callable[..., Any]") -> "Codec":
    """The codec for a text such as ``jpeg:quality=20``, or for a function of one 2-D plane."""
    from .base import Codec, FunctionCodec

    if isinstance(spec, Codec):
        return spec
    if callable(spec):
        return FunctionCodec(spec)
    name = str(spec).partition(":")[0].strip().lower()
    if name not in CODECS:
        raise SettingsError(f"unknown codec {name!r}: choose from {', '.join(CODECS)}")
    return with_settings(getattr(importlib.import_module(f".{name}", __name__), CODECS[name]), str(spec))


def with_settings(kind: Any, spec: str) -> Any:
    """An instance of a dataclass whose fields are the settings in `spec`; the first is required."""
    name, _, settings = (part.strip().lower() for part in spec.partition(":"))
    types: dict[str, Any] = {field.name: field.type for field in dataclasses.fields(kind)}
    values: dict[str, Any] = {}
    for setting in filter(None, settings.split(",")):
        key, _, text = (part.strip() for part in setting.partition("="))
        if key not in types or key in values:
            raise SettingsError(f"codec {spec!r}: {name} takes {', '.join(types)}, once each")
        try:
            values[key] = types[key](text)
        except ValueError:
            wanted = "a whole number" if types[key] is int else "a number"
            raise SettingsError(f"codec {spec!r}: {key} must be {wanted}") from None
    required = next(iter(types))
    if required not in values:
        raise SettingsError(f"codec {spec!r} needs its setting, as in {name}:{required}=...")
    return kind(**values)
