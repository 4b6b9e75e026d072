"""Thrift's compact protocol, in which Parquet writes its footer.

It is read without a schema, so fields that a later version of Parquet adds are written back as they were.
"""

import io
from collections.abc import Iterable
from typing import Any, BinaryIO

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(1, 13)
_FIXED_SIZES = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8}  # a Boolean takes a byte only within a list


class Struct(dict[int, Any]):
    """Values by field number. `types` has the wire type of each."""

    def __init__(self, *fields: tuple[int, int, Any]) -> None:
        super().__init__((number, value) for number, _, value in fields)
        self.types = {number: kind for number, kind, _ in fields}

    def replace(self, changes: dict[int, Any]) -> "Struct":
        """Return a copy in which those fields that it has take new values. None removes a field."""
        values = ((number, changes.get(number, old)) for number, old in self.items())
        return Struct(*((number, self.types[number], value) for number, value in values if value is not None))


class List(list[Any]):
    def __init__(self, kind: int, values: Iterable[Any]) -> None:
        super().__init__(values)
        self.kind = kind


def _read_bytes(file: BinaryIO, size: int) -> bytes:
    if size >= 2**31 or len(data := file.read(size)) < size:
        raise EOFError("its metadata ends early")
    return data


def _read_unsigned(file: BinaryIO) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = _read_bytes(file, 1)[0]
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value
    raise ValueError("its metadata holds a number of over 64 bits")


def _read_value(file: BinaryIO, kind: int) -> Any:
    if kind in (I16, I32, I64):
        zigzag = _read_unsigned(file)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind in (LIST, SET):
        count, inner = divmod(_read_bytes(file, 1)[0], 16)
        count = _read_unsigned(file) if count == 15 else count
        return List(inner, (_read_value(file, inner) for _ in range(count)))
    if kind == STRUCT:
        return read_struct(file)
    if kind == BINARY:
        return _read_bytes(file, _read_unsigned(file))
    if kind in _FIXED_SIZES:
        return _read_bytes(file, _FIXED_SIZES[kind])
    raise ValueError("its metadata holds a value of an unknown type")


def read_struct(file: BinaryIO) -> Struct:
    """Read the struct at the file's position."""
    fields, number = [], 0
    while header := _read_bytes(file, 1)[0]:
        step, kind = divmod(header, 16)
        number = number + step if step else _read_value(file, I16)
        fields.append((number, kind, kind == TRUE if kind in (TRUE, FALSE) else _read_value(file, kind)))
    return Struct(*fields)


def loads(data: bytes) -> Struct:
    return read_struct(io.BytesIO(data))


def _dump_unsigned(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _dump_unsigned(value >> 7)


def _dump_value(value: Any, kind: int) -> bytes:
    if kind in (I16, I32, I64):
        return _dump_unsigned(2 * value if value >= 0 else -2 * value - 1)
    if kind in (LIST, SET):
        header = bytes([min(len(value), 15) << 4 | value.kind])
        count = _dump_unsigned(len(value)) if len(value) >= 15 else b""
        return b"".join([header, count, *(_dump_value(each, value.kind) for each in value)])
    if kind == STRUCT:
        return dumps(value)
    return _dump_unsigned(len(value)) + value if kind == BINARY else value


def dumps(struct: Struct) -> bytes:
    parts, previous = [], 0
    for number, value in struct.items():
        kind, step = struct.types[number], number - previous
        parts.append(bytes([step << 4 | kind]) if 0 < step < 16 else bytes([kind]) + _dump_value(number, I16))
        if kind not in (TRUE, FALSE):
            parts.append(_dump_value(value, kind))
        previous = number
    return b"".join([*parts, b"\0"])
