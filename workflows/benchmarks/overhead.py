"""Measure what the pipeline adds to restoring: time and memory for small files, and the code that one JPEG runs."""

import argparse
import sys
import tempfile
import threading
from pathlib import Path
from unittest import mock

import ppsd_dask
from ppsd_dask.cli import main

from ..datasets import SIDE, mosaic, write_photos
from ..markdown import print_table, row
from ..pictures import saved
from .measure import PPSD, Cost, run

_ACROSS = 10  # small images along each side of the large one
_PACKAGE = str(Path(ppsd_dask.__file__).parent)


def _restore(source: Path, *flags: str) -> Cost:
    return run(*PPSD, "restore", source, "-o", f"{source}-restored", "--overwrite", "--workers", 1, *flags)


def time_per_pixel(folder: Path) -> list:
    """Compare a folder of small JPEGs with their mosaic. The time of one small file counts as start-up."""
    one, small = write_photos(folder / "one", 1, SIDE), write_photos(folder / "small", _ACROSS**2, SIDE)
    (large := folder / "large").mkdir()
    (large / "a.jpg").write_bytes(saved(mosaic(_ACROSS * SIDE, _ACROSS * SIDE), "JPEG", quality=40))
    _, start_up, many, whole = (_restore(each).cpu for each in (one, one, small, large))  # the first fills the cache
    print(f"CPU seconds: one file {start_up:.1f}, {_ACROSS**2} files {many:.1f}, their mosaic {whole:.1f}.")
    ratio = (many - start_up) / (whole - start_up)
    return [row("JPEGs of 256x256 against one large image: CPU time per pixel", ratio, "<=", 1.3)]


def memory(folder: Path) -> list:
    few, many = (_restore(write_photos(folder / str(count), count, SIDE), "--effort", "low") for count in (40, 400))
    print(f"Peak memory: 40 files {few.peak:.0f} MB, 400 files {many.peak:.0f} MB.")
    return [row("peak memory at ten times the inputs", many.peak / few.peak, "<=", 1.1)]


def _run_command(*arguments: object) -> None:
    command = ["ppsd", *map(str, arguments)]
    with mock.patch.object(sys, "argv", command), mock.patch.object(sys, "exit") as exit_:
        main()
    exit_.assert_called_once_with(0)


def one_jpeg(folder: Path) -> list:
    """Count the package's files whose functions a JPEG calls once all is imported, and how often it is opened."""
    first, second = write_photos(folder / "two", 2, SIDE).glob("*/*.jpg")
    files, opened = set(), []

    def note_call(frame, event: str, _) -> None:
        if event == "call" and frame.f_code.co_filename.startswith(_PACKAGE):
            files.add(frame.f_code.co_filename)

    second.write_bytes(first.read_bytes())
    _run_command("restore", first)
    sys.addaudithook(lambda event, arguments: event == "open" and opened.append(str(arguments[0])))
    threading.setprofile(note_call)
    sys.setprofile(note_call)
    _run_command("restore", second)
    sys.setprofile(None)
    threading.setprofile(None)
    return [
        row("files of the package that one JPEG crosses", len(files), "<=", 85),
        row("times that it is opened", opened.count(str(second)), "<=", 2),
    ]


if __name__ == "__main__":
    STUDIES = {each.__name__: each for each in (time_per_pixel, memory, one_jpeg)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    with tempfile.TemporaryDirectory() as name:
        rows = [each for study in parser.parse_args().studies for each in STUDIES[study](Path(name))]
    print_table(["measure", "found", "target", ""], rows)
