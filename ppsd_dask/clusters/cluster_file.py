"""The cluster YAML file. The examples in cluster/ explain every key."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import yaml

from ..errors import SettingsError, printable
from ..storage.text_files import as_plain_spaces, read_text

VERSION = 1


@dataclass(frozen=True)
class ClusterFile:
    type: str
    workers: int | None = None
    jobs: tuple[int, int] = (1, 1)  # fewest and most
    cores: int = 1
    gpus: int = 0  # for each job, or of this machine
    memory: int = 2048  # MiB
    walltime: int = 3600  # seconds
    account: str | None = None
    partition: str | None = None
    interface: str | None = None
    scheduler_interface: str | None = None
    host: str | None = None
    prologue: tuple[str, ...] = ()
    directives: tuple[str, ...] = ()
    work_folder: str = "ppsd-jobs"
    python: str | None = None
    tls: bool = True
    dashboard_port: int | None = None
    driver_memory: int = 4096
    driver_walltime: int | None = None
    driver_partition: str | None = None

    def worker_threads(self, cores: int) -> list[int]:
        """Return the threads of each worker process on so many cores. There is a process for each GPU, or else core."""
        processes = min(self.gpus, cores) or cores
        return [len(range(first, cores, processes)) for first in range(processes)]


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.isprintable():
        raise ValueError("must be one line of text")
    return value


def _word(value: Any) -> str:
    if not re.fullmatch(r"[\w.,:@+-]+", _text(value)):
        raise ValueError("must be a name without spaces or quotes")
    return value


def _count(value: Any, least: int = 1) -> int:
    if not (isinstance(value, str) and value.isdecimal() and int(value) >= least):
        raise ValueError(f"must be a whole number from {least} up")
    return int(value)


def _jobs(value: Any) -> tuple[int, int]:
    if not isinstance(value, dict):
        return _count(value), _count(value)
    _check_keys(value, ("minimum", "maximum"))
    fewest, most = _count(value.get("minimum", "0"), 0), _count(value.get("maximum"))
    if fewest > most:
        raise ValueError("has a minimum above its maximum")
    return fewest, most


def _memory(value: Any) -> int:
    """Return a size in MiB. As in SLURM, a G is 1024 M."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(?:i?B)?", _text(value), re.IGNORECASE)
    if not found or float(found[1]) == 0:
        raise ValueError("must be a size such as 8GB")
    return max(1, round(float(found[1]) * 1024 ** "MGT".index(found[2].upper())))


def _walltime(value: Any) -> int:
    """Return the seconds of a time in one of SLURM's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", _text(value))
    parts = [int(part) for part in found[2].split(":")] if found else [0]
    units = (3600, 60, 1) if len(parts) == 3 or (found and found[1]) else (60, 1)
    seconds = 86400 * int((found and found[1]) or 0) + sum(
        part * unit for part, unit in zip(parts, units, strict=False)
    )
    if seconds < 60:
        raise ValueError("must be a minute or more, written like 02:00:00")
    return seconds


def _lines(value: Any) -> tuple[str, ...]:
    lines = value.splitlines() if isinstance(value, str) else value
    if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
        raise ValueError("must be a list of lines")
    return tuple(line.rstrip() for line in lines if line.strip())


def _directives(value: Any) -> tuple[str, ...]:
    if not all(_text(line).startswith("-") for line in _lines(value)):
        raise ValueError("must be sbatch options, such as --qos=long")
    return _lines(value)


def _flag(value: Any) -> bool:
    if _text(value).lower() not in ("true", "false", "yes", "no", "on", "off"):
        raise ValueError("must be true or false")
    return value.lower() in ("true", "yes", "on")


_COMMON: dict[str, Callable[[Any], Any]] = {
    "version": _count,
    "type": _word,
    "gpus": partial(_count, least=0),
    "dashboard_port": _count,
}
_KEYS: dict[str, dict[str, Callable[[Any], Any]]] = {
    "local": {**_COMMON, "workers": _count},
    "slurm": {
        **_COMMON,
        **dict.fromkeys(
            ("account", "partition", "driver_partition", "interface", "scheduler_interface", "host"), _word
        ),
        **{"jobs": _jobs, "cores": _count, "prologue": _lines, "directives": _directives, "tls": _flag},
        **{"memory": _memory, "walltime": _walltime, "driver_memory": _memory, "driver_walltime": _walltime},
        **{"work_folder": _text, "python": _text},
    },
}


def _check_keys(given: Any, valid: Any) -> None:
    for key in given:
        if key not in valid:
            nearest = difflib.get_close_matches(str(key).lower(), list(valid), n=1, cutoff=0)[0]
            raise ValueError(f"has the unknown key {key!r}; did you mean {nearest!r}?")


class _Loader(yaml.BaseLoader):
    """Loads every value as text. YAML's own rules would read 1:30:00 as a number, and the account `no` as false."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [str(key.value) for key, _ in node.value]
        if repeated := next((key for key in keys if keys.count(key) > 1), None):
            raise ValueError(f"has the key {repeated!r} twice")
        return super().construct_mapping(node, deep)


def _as_typed(text: str) -> str:
    """Undo what web pages, chats and word processors do to spaces, quotes and dashes."""
    text = re.sub(r"(?m)^[ \t]*```\w*[ \t]*$", "", as_plain_spaces(text))
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(2), re.sub(r"(?m)[ \t]+$", "", text))
    text = re.sub(r"(?m)(^ *\w+:|^ *-)\t+", r"\1 ", text)
    text = re.sub(r"(?m)(: +|^ *- +)[\u201c\u201e]([^\u201c\u201d\n]*)[\u201c\u201d](?= *$|\s+#)", r'\1"\2"', text)
    text = re.sub(r"(?m)(: +|^ *- +)\u2018([^\u2018\u2019\n]*)\u2019(?= *$|\s+#)", r"\1'\2'", text)
    return re.sub(r"\t+(?=#)", " ", re.sub(r"(?m)^( *)[\u2013\u2022] ", r"\1- ", text))


def _parse(text: str) -> ClusterFile:
    content = yaml.load(_as_typed(text), _Loader)
    if not isinstance(content, dict):
        raise ValueError("must hold keys and values, starting with type: local or type: slurm")
    _check_keys(content, _KEYS["local"] | _KEYS["slurm"])
    kind = content["type"] = str(content.get("type") or "").lower()
    if kind not in tuple(_KEYS):
        raise ValueError("needs type: local or type: slurm" + (f", not {kind!r}" if kind else ""))
    values = {}
    for key, value in content.items():
        try:
            if key not in _KEYS[kind]:
                advice = "; use jobs and cores" if key == "workers" else ""
                raise ValueError(f"does not apply to type: {kind}{advice}")
            if value not in ("", "null", "~"):
                values[key] = _KEYS[kind][key](value)
        except ValueError as error:
            raise ValueError(f"{key} {error}") from None
    if values.pop("version", VERSION) > VERSION:
        raise ValueError(f"is for a newer ppsd; this one reads version {VERSION}")
    if gpus := values.get("gpus"):
        key = "cores" if kind == "slurm" else "workers"
        if values.get(key, gpus) < gpus:
            raise ValueError(f"{key} must be at least gpus, so that each GPU has a core")
        values.setdefault("cores", gpus)
    return ClusterFile(**values)


def read_cluster_file(location: str) -> ClusterFile:
    try:
        text = read_text(location)
    except SettingsError as error:
        if isinstance(error.__cause__, FileNotFoundError):
            raise SettingsError(f"{error}; `ppsd example` lists cluster files to start from") from error
        raise
    try:
        return _parse(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else ""
        raise SettingsError(f"{printable(location)}: is not valid YAML{where}") from error
    except ValueError as error:
        raise SettingsError(f"{printable(location)}: {error}") from error
