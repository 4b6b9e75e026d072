"""ppsd restore. For `-`, files stand in for the standard streams, since readers and writers need to seek."""

import contextlib
import itertools
import json
import re
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import cloup

from .. import storage
from ..api.files import restore_files
from ..containers import is_named_like_a_container, split_suffix
from ..datasets.indexes import INDEX
from ..datasets.inputs import spool, spooled
from ..datasets.outcomes import COPIED, Outcome, Summary, counted, in_bytes, statuses_in
from ..datasets.search import EARLIER_RESULT, NEEDS_FLAG, NO_IMAGE, is_container
from ..datasets.selection import LEFT_OUT
from ..engine.settings import DATA
from ..errors import WARNING, InputError, SettingsError, printable, reading, without_details, writing
from ..formats import DEFAULT, FOR_SLIDES, SINKS, sink_for, sink_like, sniff
from . import options
from .terminal import aliases, progress_bars, say

PIPE = "-"
_LABELS = {"unchanged": "left unchanged", "skipped": "skipped (not images, left out, or earlier results)"}
_KEPT_AS_DATA = f"copied as it is: {DATA}"
_IN_THE_SUMMARY = EARLIER_RESULT, NO_IMAGE, NEEDS_FLAG, INDEX, LEFT_OUT, _KEPT_AS_DATA
_ADVICE = re.compile(r"\btry .*--[a-z-]+ [\d.]+$")
_MOST_KINDS = 50  # of notes that are counted


def _check_pipes(given: dict[str, Any]) -> None:
    output = given["output"] or ""
    if len(given["inputs"]) != 1 or given["lists"] or given["shard"] or given["root"]:
        raise SettingsError("a pipe takes one input")
    if given["inputs"][0] == PIPE and not (output == PIPE or sink_for(output) or is_named_like_a_container(output)):
        raise SettingsError("with - as the input, -o must name a file, or be -")
    if given["inputs"][0] == PIPE and sys.stdin is None:
        raise InputError("standard input: is closed")
    if given["inputs"][0] == PIPE and sys.stdin.isatty():
        raise SettingsError("standard input is a terminal; pipe an image into it")
    if given["output"] != PIPE:
        return
    if given["as_json"] or (given["format"] in SINKS and SINKS[given["format"]].is_store):
        raise SettingsError("standard output takes one image file: neither --json nor Zarr")
    if sys.stdout.isatty():
        raise SettingsError("standard output is a terminal; pipe it, or send it to a file")


def _suffix_for(source: str, kind: str | None) -> str:
    """Return the extension of the file that stands in for standard output."""
    with reading(source):
        if is_container(sniffed := sniff(source)):
            return split_suffix(source)[1] if is_named_like_a_container(source) else ".tar"
    head = sniffed.head
    if kind == "same":
        own = sink_like(head) if head else FOR_SLIDES
        return (own if own and sink_for(own.suffixes[0]) else DEFAULT).suffixes[0]
    return (SINKS[kind] if kind else FOR_SLIDES if sniffed.needs_tiff() else DEFAULT).suffixes[0]


def _send(result: Path) -> None:
    if len(list(result.parent.iterdir())) > 1:
        say("standard output: a pipe has no room for the world file; TIFF holds a map's place itself")
    with writing("standard output"), result.open("rb") as file:
        shutil.copyfileobj(file, sys.stdout.buffer)
        sys.stdout.buffer.flush()


@contextlib.contextmanager
def _through_pipes(given: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Give the command's arguments with files in place of the pipes, and then send the result."""
    if PIPE not in (*given["inputs"], given["output"]):
        yield given
        return
    _check_pipes(given)
    (source,), output = given["inputs"], given["output"]
    named_pipes = [source] if source != PIPE and storage.is_pipe(source) else []
    with tempfile.TemporaryDirectory(prefix="ppsd-") as folder, spooled(named_pipes) as spools:
        if source == PIPE:
            aliases[source := spool(sys.stdin.buffer, "standard input", Path(folder, "input"))] = "standard input"
        elif spools:
            aliases[source := spools[source]] = named_pipes[0]
        elif storage.is_folder(source) and not storage.is_zarr(source):
            raise InputError(f"{source}: is a folder, and standard output takes one image")
        if output == PIPE:
            output = storage.normalise(Path(folder, "out", f"result{_suffix_for(source, given['format'])}"))
            aliases[output] = "standard output"
        yield given | {"inputs": [source], "output": output}
        if given["output"] == PIPE and Path(output).exists():
            _send(Path(output))


@dataclass
class _Note:
    """The first file that has some kind of note, with its notes of that kind."""

    input: str
    texts: list[str]
    others: int = 0  # files that have such a note too


class _Notes:
    """Tells of failures, warnings and files that are left out at once. Routine notes are counted, and told last."""

    def __init__(self) -> None:
        self.by_kind: dict[str, _Note] = {}
        self.kept_as_data = 0

    def add(self, outcome: Outcome) -> None:
        name, texts, routine = printable(outcome.input), list(outcome.messages), defaultdict(list)
        if outcome.status == "failed":
            say(texts.pop(0))  # it names the file itself
        self.kept_as_data += _KEPT_AS_DATA in texts
        for text in dict.fromkeys(without_details(each) for each in texts if each not in _IN_THE_SUMMARY):
            if outcome.output and _ADVICE.search(text):  # the result is there, and another try would be refused
                text += " --update"
            kind = re.sub(r"\d[\d.,]*", "", text)
            has_room = kind in self.by_kind or len(self.by_kind) < _MOST_KINDS
            if outcome.status in ("skipped", COPIED):
                say(f"{name}: {outcome.status}: {text}")
            elif outcome.status == "failed" or WARNING in text or not has_room:
                say(f"{name}: {text}")
            else:
                routine[kind].append(text)
        for kind, own in routine.items():
            if kind in self.by_kind:
                self.by_kind[kind].others += 1
            else:
                self.by_kind[kind] = _Note(name, own)

    def close(self) -> None:
        for note in self.by_kind.values():
            others = f" (and {counted(note.others, 'more file')} like it)" if note.others else ""
            for text in note.texts:
                say(f"{note.input}: {text}{others}")


def _last_line(summary: Summary, only: Outcome | None) -> str | None:
    if only and only.status == "skipped":
        return f"{printable(only.input)}: {only.messages[0]}"
    if only:
        how = "is already done" if only.status == "already done" else f"written in {only.seconds:.1f} s"
        return only.output and f"{printable(only.output)} {how}"
    counts = summary.counts
    parts = [
        f"{counts[each]} {_LABELS.get(each, each)}"
        for each in statuses_in(counts)
        if counts[each] or each == "restored"
    ]
    line = f"{', '.join(parts)}; {summary.megapixels:.1f} megapixels in {summary.seconds:.1f} s"
    if not (before := summary.bytes_before):
        return line
    change, sizes = summary.bytes_after / before - 1, f"from {in_bytes(before)} to {in_bytes(summary.bytes_after)}"
    return f"{line}; the data {'grew' if change >= 0 else 'shrank'} by {abs(change):.0%}, {sizes}"


@cloup.command(
    epilog=options.examples(
        "photos",
        "ppsd restore photo.jpg                  # writes photo.restored.png",
        "ppsd restore photo.jpg --texture 1 -o better.jpg",
        "ppsd restore photos -o restored         # a folder, with its subfolders",
        "ppsd restore coco -o new --copy-others  # a dataset, with its labels",
        "ppsd restore slide.svs -o slide.zarr --cluster slurm.yaml",
    )
)
@click.argument("inputs", type=options.PATH, nargs=-1, metavar="INPUT...")
@cloup.option_group(
    "Common options",
    click.option(
        "-o",
        "--output",
        type=options.PATH,
        help="A result's name, a folder, or - for standard output. Default: NAME.restored.png beside each input.",
    ),
    options.result_format,
    *options.tuning,
    options.copy_others,
)
@options.input_group
@options.result_group
@cloup.option_group(
    "Reruns and reports",
    click.option("--update", is_flag=True, help="Redo the results whose input, settings or method changed."),
    click.option("--overwrite", is_flag=True, help="Replace whatever has a result's name, unless it is an input."),
    click.option("--keep-times", is_flag=True, help="Give results their inputs' modification times."),
    click.option(
        "--report", type=options.PATH, metavar="FILE.html", help="Write a page with before-and-after sliders."
    ),
    click.option(
        "--record",
        type=options.PATH,
        metavar="FILE",
        help="The run record, in JSON Lines. Default: ppsd-run.jsonl in the output folder, hidden in a dataset.",
    ),
    options.as_json,
)
@options.method_group
@options.network_group
@options.runner_group
@options.paper_group
def restore(**given: Any) -> int:
    """Remove compression artifacts from images.

    An INPUT is an image, a folder, a quoted glob, a URL, a container such as a tar file or a PDF, or - for standard
    input. Inputs are never changed. If a run is interrupted, the same command finishes it.
    """
    numbers, only, notes = itertools.count(), None, _Notes()

    def on_file(outcome: Outcome) -> None:
        nonlocal only
        if given["as_json"]:  # streamed, as there may be millions
            print(",\n" if next(numbers) else '{"files": [\n', json.dumps(outcome.as_json()), sep="", end="")
        notes.add(outcome)
        only = outcome

    with _through_pipes(given) as piped, contextlib.closing(notes), progress_bars() as progress:
        summary = restore_files(**options.keywords_from(piped), processes=True, on_file=on_file, progress=progress)
    if given["as_json"]:
        print("\n" if only else '{"files": [', f'], "summary": {json.dumps(summary.as_json())}}}', sep="")
    if given["output"] != "-" and (line := _last_line(summary, only if summary.is_single else None)):
        say(line)
    if count := notes.kept_as_data:
        what = "1 lossless image was" if count == 1 else f"{count:,} lossless images were"
        say(f"{what} copied as data, such as masks; if some are photos, name all photos with --include 'FOLDER/*'")
    if count := summary.containers_skipped:
        what = "1 container or DICOM file was" if count == 1 else f"{count:,} containers or DICOM files were"
        say(f"{what} not restored; --containers takes them")
    if summary.outdated:
        results = "it" if summary.is_single else f"{summary.outdated:,} of them"
        say(f"a newer method could redo {results}: add --update")
    return 1 if summary.failed else 0
