"""Learn what is worth restoring, and what that would cost: for many inputs, or for one in full."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

from .. import containers, storage
from ..clusters import Progress, RunnerOptions, no_progress
from ..datasets.inputs import Inputs, spooled
from ..datasets.jobs import Job, require_quality
from ..datasets.search import is_container
from ..datasets.selection import Selection
from ..datasets.survey import Survey, inspect_job
from ..datasets.survey_totals import TABLE, Row, Totals, table_file
from ..engine.destination import FileDestination, Place
from ..engine.settings import Settings
from ..errors import InputError, OutputError, printable, reading
from ..formats import DEFAULT, SniffedFile, sniff
from ..storage import Name
from ..storage.ownership import REPORT, claim_side_outputs
from ..storage.stamp import Stamp
from .keywords import InspectKeywords, SurveyKeywords, checked

if TYPE_CHECKING:
    from ..engine.inspection import Inspection
    from .images import ImageInput

_MEMBERS_INSPECTED = 64


def _may_be_among(outputs: list[str]) -> Callable[[str], bool]:
    """Return a cheap test for inputs that might be these outputs, so that a million need not be remembered."""
    signatures = [storage.signature(each) for each in outputs if not storage.is_url(each) and storage.exists(each)]
    names = [storage.split(each)[1] for each in outputs]

    def may_be(location: str) -> bool:
        if storage.is_url(location):
            return storage.split(location)[1] in names or storage.is_within_a_file(location)
        return bool(signatures) and storage.signature(location) in (None, *signatures)

    return may_be


def write_survey(
    inputs: Name | Iterable[Name],
    *,
    output: str | None = None,
    report: str | None = None,
    overwrite: bool = False,
    sample: int | None = None,
    on_row: Callable[[Row], None] | None = None,
    progress: Progress = no_progress,
    command: str = "ppsd restore",
    **options: Unpack[SurveyKeywords],
) -> Totals:
    """Do what ``ppsd survey`` does. `command` is the run that the report suggests thresholds for."""
    selection, settings, where = checked(options, SurveyKeywords)
    found, outputs = (
        Inputs(storage.several(inputs), selection, settings),
        storage.several(filter(None, (output, report))),
    )
    run = Survey(found, sample, _may_be_among(list(outputs)), thresholds=bool(report))
    table, page = claim_side_outputs({TABLE: output, REPORT: report}, run.census.files, overwrite=overwrite)
    with spooled(found.pipes) as run.spools, where.open() as runner:
        with table_file(table, like=[found.root]) if table else contextlib.nullcontext() as add_row:
            for finding in run.findings(runner, where.processes, progress):
                if finding.row and add_row:
                    add_row(finding.row)
                if finding.row and on_row:
                    on_row(finding.row)
        if page:
            from ..evaluation.pages.survey_report import write_survey_report

            write_survey_report(page, run.totals, settings, command, runner)
    return run.totals


def _rows(run: Survey, where: RunnerOptions) -> Generator[Row, None, None]:
    with spooled(run.inputs.pipes) as run.spools, where.open() as runner:
        yield from (finding.row for finding in run.findings(runner, where.processes, no_progress) if finding.row)


def survey(
    inputs: Name | Iterable[Name], *, sample: int | None = None, **options: Unpack[SurveyKeywords]
) -> Generator[Row, None, None]:
    """Estimate how damaged each image is and what restoring it costs, as ``ppsd survey`` does.

    Nothing is written. The work starts with the first row, and ends when the generator is closed or dropped.

    Parameters
    ----------
    inputs : str, path or iterable of them
        Files, containers, folders, globs, URLs or pipes.
    sample : int, optional
        Look at only this many images, which are the same ones each time.
    **options
        The options of `restore_files`, but for `update`, `overwrite` and `keep_times`.

    Returns
    -------
    generator of dict
        A row for each image, in the order of the inputs; ``ppsd manual reports`` lists the columns.
        `estimated_psnr` is always a float: 100 for a lossless image, and NaN where there is none. An input that
        cannot be read has its cause in `error`, and raises nothing.

    Raises
    ------
    SettingsError
        If an option is unknown or has a wrong value.
    PpsdError
        If the whole survey cannot go on.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> worst = [row["input"] for row in ppsd.survey("photos") if row["estimated_psnr"] < 30]  # doctest: +SKIP
    """
    selection, settings, where = checked(options, SurveyKeywords)
    return _rows(Survey(Inputs(storage.several(inputs), selection, settings), sample, lambda _: False), where)


def inspect_container(location: str, **options: Unpack[InspectKeywords]) -> tuple[str, Totals] | None:
    """Return a container's kind and a survey of a sample of its images, or None if it is no container."""
    with reading(location):
        if storage.is_pipe(location) or not is_container(sniff(location)):
            return None
        with containers.open_container(location) as container:
            title = container.title
            for _ in container.members():  # damage is to be an error here, and not a row
                pass
    return title, write_survey(location, sample=_MEMBERS_INSPECTED, **options)


def _sniffed(image: Any) -> SniffedFile | None:
    """Return what a file, its bytes or a stream holds, or None for decoded pixels."""
    from .images import read_stream

    if isinstance(image, str | os.PathLike):
        with reading(name := storage.normalise(image)):
            if not storage.is_pipe(name):
                return sniff(name, keeps_content=True)
            image = storage.NamedBytes.of(storage.read_bytes(name), name)
    elif hasattr(image, "read"):
        image = read_stream(image)
    if not isinstance(image, bytes | bytearray | memoryview):
        return None
    content = image if isinstance(image, bytes) else bytes(image)
    return dataclasses.replace(sniff(content), content=content)


def _inspection(image: Any, sniffed: SniffedFile | None, settings: Settings) -> "Inspection":
    from ..engine.cost import cpu_seconds
    from ..engine.inspection import Inspection
    from ..engine.plan import make_plan
    from .images import open_given

    if sniffed:
        name = sniffed.location if isinstance(sniffed.location, str) else sniffed.name
        found = inspect_job(Job.dry_run(name, settings, Selection()), sniffed)
        if not isinstance(found, Inspection):
            raise InputError(f"{printable(name)}: is a container; give its path to inspect it")
        return found
    (source, name), seconds = cpu_seconds(partial(open_given, image, dataclasses.replace(settings, below=None)))
    place = Place(name="its result", claim=OutputError("an inspection writes no result"))
    to = FileDestination(place.name, settings.sink or DEFAULT, Stamp(method=settings.method_tag), place=place)
    return Inspection(source, seconds, name, None, settings, partial(make_plan, settings=settings, to=to))


def inspect_image(image: "ImageInput", **options: Unpack[InspectKeywords]) -> dict[str, Any]:
    """Describe one image. Without a format it is priced as a PNG, or as a TIFF if a PNG cannot hold it."""
    from ..engine.inspection import describe

    settings, sniffed = checked(options, InspectKeywords).settings, _sniffed(image)
    if settings.quality is not None and not settings.keeps_type:
        require_quality(settings.sink or DEFAULT)
    try:
        return describe(_inspection(image, sniffed, settings))
    except OutputError:
        if settings.format:
            raise
    return describe(_inspection(image, sniffed, dataclasses.replace(settings, format="tiff")))


def inspect(picture: "ImageInput", **options: Unpack[InspectKeywords]) -> dict[str, Any]:
    """Tell what an image is, and what restoring it would do and cost.

    Parameters
    ----------
    picture : str, path, bytes, binary stream, PIL.Image.Image or ndarray
        Whatever `restore` takes, or the name of a container.
    **options
        The options of `restore_files` that decide a result, such as `method`, `format`, `quality` or `region`.

    Returns
    -------
    dict
        What ``ppsd inspect --json`` prints, such as `coding`, `estimated_psnr`, `seconds` and `result_bytes`.
        For a container it has the totals of ``ppsd survey --json``.

    Raises
    ------
    InputError
        If the image cannot be read.
    OutputError
        If `format` cannot hold it.
    SettingsError
        If an option is unknown or has a wrong value.

    Examples
    --------
    >>> import ppsd_dask as ppsd
    >>> ppsd.inspect("photo.jpg")["coding"]["quality"]  # doctest: +SKIP
    20
    """
    if isinstance(picture, str | os.PathLike) and (found := inspect_container(storage.normalise(picture), **options)):
        return {"format": found[0], **found[1].as_json()}
    return inspect_image(picture, **options)
