"""Tell whether a user's function is still the one that made a result."""

import contextlib
import functools
import hashlib
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def _is_installed(value: Any) -> bool:
    """What a library defines at its top is known by its name."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    is_public = module is not None and getattr(module, getattr(value, "__qualname__", ""), None) is value
    return is_public and (getattr(module, "__file__", None) or "").startswith(_LIBRARIES)


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _names_in(each)


def _parts(value: Any) -> list[Any] | None:
    """What decides how it behaves. None for plain data."""
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type | types.FunctionType) and _is_installed(value):
        return [value.__module__, value.__qualname__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.FunctionType):
        used = {name: value.__globals__[name] for name in _names_in(value.__code__) if name in value.__globals__}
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


def _is_own_callable(value: Any) -> bool:
    return callable(value) and hasattr(value, "__dict__") and not _is_installed(type(value))


def _bytes_of(value: Any) -> bytes:
    if isinstance(value, str | bytes | int | float | complex | None):
        return ascii(value).encode()
    if hasattr(value, "__array__"):  # a tensor's pickle holds its address in memory
        import numpy as np

        with contextlib.suppress(Exception):
            value = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    try:
        return pickle.dumps(value, 5)
    except Exception:  # such as a lock or an open file
        return type(value).__qualname__.encode()


def digest_of(function: Any) -> str:
    """Of its code and of the values that it uses. It is the same in every process."""
    digest, waiting = hashlib.sha256(), [function]
    seen: dict[int, Any] = {}  # holds each value, so that no later one gets its id
    while waiting:
        value = waiting.pop()
        if (parts := _parts(value)) is None:
            digest.update(_bytes_of(value))
        elif isinstance(value, tuple) or id(value) not in seen:
            seen[id(value)] = value
            digest.update(f"({len(parts)}".encode())
            waiting += parts
    return digest.hexdigest()[:16]
