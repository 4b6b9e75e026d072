"""Tell whether a user's function is still the one that made a result."""

import contextlib
import functools
import hashlib
import logging
import pickle
import secrets
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from typing import Any

from ..denoisers import NamedFunction

UNREADABLE = "unreadable "  # starts the digest of a function that holds a value which cannot be read
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
# These cannot be pickled, but hold nothing that could change a result.
_STATELESS = type(threading.Lock()), type(threading.RLock()), types.ClassMethodDescriptorType


def _is_library(module: types.ModuleType) -> bool:
    is_ours = module.__name__.partition(".")[0] == "ppsd_dask"
    return is_ours or (getattr(module, "__file__", None) or "").startswith(_LIBRARIES)


def _is_installed(value: Any) -> bool:
    """Return True for what a library defines at its top level, which is known by its name."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    return (
        module is not None
        and getattr(module, getattr(value, "__qualname__", ""), None) is value
        and _is_library(module)
    )


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _names_in(each)


def _parts(value: Any) -> list[Any] | None:
    """Return what decides how a value behaves, or None for plain data."""
    if isinstance(value, logging.Logger):
        return []
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, NamedFunction):
        return [value.function]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type | types.FunctionType) and _is_installed(value):
        return [value.__module__, value.__qualname__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.FunctionType):
        names = list(_names_in(value.__code__))
        used = {name: value.__globals__[name] for name in names if name in value.__globals__}
        for module in [each for each in used.values() if _is_own_module(each)]:
            used |= {f"{module.__name__}.{name}": vars(module)[name] for name in names if name in vars(module)}
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, type):
        members = {name: each for name, each in vars(value).items() if callable(each) or not name.startswith("_")}
        return [value.__qualname__, value.__bases__, members]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return list(value)
    return [type(value), vars(value)] if getattr(value, "__dict__", None) or _is_own_callable(value) else None


def _is_own_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and hasattr(value, "__file__") and not _is_library(value)


def _is_own_callable(value: Any) -> bool:
    return callable(value) and hasattr(value, "__dict__") and not _is_installed(type(value))


def _bytes_of(value: Any) -> bytes | None:
    if isinstance(value, str | bytes | int | float | complex | None):
        return ascii(value).encode()
    if hasattr(value, "__array__"):  # a tensor's pickle holds its address in memory
        import numpy as np

        with contextlib.suppress(Exception):
            value = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    try:
        return pickle.dumps(value, 5)
    except Exception:  # such as an ONNX session
        return str(type(value).__qualname__).encode() if isinstance(value, _STATELESS) else None


def digest_of(function: Any) -> str:
    """Return a digest of a function's code and of the values that it uses, which is the same in every process.

    If one of the values cannot be read, it is new each time, so that no result counts as made by this function.
    """
    digest, waiting = hashlib.sha256(), [function]
    seen: dict[int, Any] = {}  # holds each value, so that no later one gets its id
    while waiting:
        value = waiting.pop()
        if (parts := _parts(value)) is None:
            if (content := _bytes_of(value)) is None:
                return UNREADABLE + secrets.token_hex(8)
            digest.update(content)
        elif isinstance(value, tuple) or id(value) not in seen:
            seen[id(value)] = value
            digest.update(f"({len(parts)}".encode())
            waiting += parts
    return digest.hexdigest()[:16]
