"""The survey against real runs, on data/score at random settings: its time, its totals and its memory."""

import json
import os
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

import ppsd_dask as ppsd

from ..datasets import write_slide
from ..fitting.estimate_examples import CODERS
from ..markdown import print_table, row
from ..pictures import saved
from .measure import PPSD, run
from .studies import run_studies

_SUFFIXES = {"JPEG": "jpg", "WebP": "webp", "AVIF": "avif", "HEIC": "heic", "JPEG 2000": "jp2"}
_METHODS = [{}, {"effort": "low"}, {"effort": "high"}, {"method": "classic"}, {"below": 32, "format": "same"}]
_SINKS = [{"format": each} for each in ("same", "jpeg", "webp", "avif", "jxl", "tiff", "zarr")]
_SINKS += [{"format": "jpeg", "quality": 90}, {"format": "tiff", "quality": 90}, {"depth": 16}]
_PAPER_SIDE = 96
_COUNTS = 100_000, 1_000_000


def _coded(folder: Path, originals: Sequence[np.ndarray], kinds: Sequence[str] = tuple(_SUFFIXES)) -> Path:
    random = np.random.default_rng(0)
    folder.mkdir()
    for number, original in enumerate(originals):
        kind = kinds[number % len(kinds)]
        (folder / f"{number:02}.{_SUFFIXES[kind]}").write_bytes(CODERS[kind](random, np.ascontiguousarray(original)))
    return folder


def speed(originals: list[np.ndarray]) -> None:
    """Whole commands. Their start-up is what they take for one small image."""
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        tiny = _coded(folder / "tiny", [originals[0][:48, :48]], ["JPEG"])
        cases = ("mixed", tuple(_SUFFIXES), [], 0.25), ("JPEG", ["JPEG"], ["--assume-quality", "none"], 0.1)
        for title, kinds, flags, floor in cases:
            inputs, options = _coded(folder / title, originals, kinds), ["--workers", 1, *flags]
            _, start, survey = (run(*PPSD, "survey", each, *options).cpu for each in (tiny, tiny, inputs))
            real, real_start = (
                run(*PPSD, "restore", each, "-o", f"{each}-{title}", "--workers", 1).cpu for each in (inputs, tiny)
            )
            title = " ".join([title, *flags])
            rows += [
                [*row(f"{title}: beyond start-up", (survey - start) / (real - real_start), "<=", floor), "", ""],
                [*row(f"{title}: whole commands", survey / real, "<=", floor), survey, real],
            ]
    print_table(["the survey's CPU time against the default's", "ratio", "floor", "", "survey, s", "restore, s"], rows)


def _cpu_so_far() -> float:
    """With that of the decoders' helpers."""
    return time.process_time() + sum(sum(each.cpu_times()[:2]) for each in psutil.Process().children())


def _compared(title: str, inputs: Path, options: dict) -> list[str]:
    """The survey comes first, and so has loaded most of what the run needs."""
    rows = list(ppsd.survey(inputs, workers=1, **options))
    with tempfile.TemporaryDirectory() as output:
        start = _cpu_so_far()
        summary = ppsd.restore_files(inputs, output, workers=1, **options)
        seconds = _cpu_so_far() - start
        size = sum(
            each.stat().st_size for each in Path(output).rglob("*") if each.is_file() and each.suffix != ".jsonl"
        )
    assert not summary.failed, summary.failed
    times, sizes = sum(each["seconds"] for each in rows) / seconds, sum(each["result_bytes"] for each in rows) / size
    is_met = 1 / 1.5 <= times <= 1.5 and 1 / 1.33 <= sizes <= 1.33
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    return [title, flags, f"{times:.2f}", f"{sizes:.2f}", "met" if is_met else "MISSED"]


def _print_totals(cases: list[tuple[str, Path, dict]]) -> None:
    header = ["inputs", "flags", "estimated / real time", "estimated / real bytes", "within 1.5 and 1.33"]
    print_table(header, (_compared(*each) for each in cases))


def methods(originals: list[np.ndarray]) -> None:
    with tempfile.TemporaryDirectory() as name:
        mixed = _coded(Path(name, "mixed"), originals)
        crops = [each[200 : 200 + _PAPER_SIDE, 200 : 200 + _PAPER_SIDE, 1] for each in originals[:4]]
        cases = [("mixed", mixed, each) for each in _METHODS]
        for kind in ("JPEG", "JPEG 2000"):
            cases.append((f"grey {kind} crops", _coded(Path(name, kind), crops, [kind]), {"method": "paper"}))
        _print_totals(cases)


def sinks(originals: list[np.ndarray]) -> None:
    with tempfile.TemporaryDirectory() as name:
        mixed = _coded(Path(name, "mixed"), originals)
        _print_totals([("mixed", mixed, each) for each in _SINKS])


def sizes(originals: list[np.ndarray]) -> None:
    with tempfile.TemporaryDirectory() as name:
        small = [np.asarray(Image.fromarray(each).resize((64, 64))) for each in originals * 3]
        large = np.vstack([np.hstack([originals[(3 * y + x) % len(originals)] for x in range(4)]) for y in range(3)])
        for each in ("slide", "lossless"):
            Path(name, each).mkdir()
        write_slide(Path(name, "slide", "slide.tif"), 2048, 3072)
        for number, original in enumerate(originals):
            Path(name, "lossless", f"{number}.png").write_bytes(saved(original, "PNG"))
        _print_totals(
            [
                ("64x64 JPEG", _coded(Path(name, "small"), small, ["JPEG"]), {}),
                ("a 3 MP JPEG", _coded(Path(name, "large"), [large], ["JPEG"]), {}),
                ("a 6 MP slide", Path(name, "slide"), {"format": "tiff", "effort": "low"}),
                ("lossless", Path(name, "lossless"), {}),
                ("lossless", Path(name, "lossless"), {"format": "same"}),
            ]
        )


def memory(originals: list[np.ndarray]) -> None:
    """Of a sampled survey, since looking at a million takes hours. The names are links to a few files."""
    with tempfile.TemporaryDirectory() as name:
        folder, peaks = Path(name), []
        data = saved(originals[0][:32, :32], "JPEG", quality=30)
        for count in _COUNTS:
            (pictures := folder / str(count)).mkdir()
            for number in range(count):
                if number % 50_000 == 0:  # a file has only so many links
                    (file := folder / f"{count}-{number}").write_bytes(data)
                os.link(file, f"{pictures}/{number:07}.jpg")
            (listed := folder / "list.txt").write_text("".join(f"{pictures}/{each:07}.jpg\n" for each in range(count)))
            costs = [
                run(*PPSD, "survey", *inputs, "--sample", 100, "--workers", 1, "--json")
                for inputs in ([pictures], ["--list", listed])
            ]
            assert all(json.loads(each.stdout)["pictures"] == count for each in costs)
            peaks.append([max(each.driver) for each in costs])
    print_table(
        ["the driver's memory", "a million against 100,000", "floor", "", "MB"],
        (
            [*row(title, large / small, "<=", 1.1), round(large)]
            for title, small, large in zip(("one folder", "a list"), *peaks, strict=True)
        ),
    )


if __name__ == "__main__":
    run_studies(__doc__, speed, methods, sinks, sizes, memory)
