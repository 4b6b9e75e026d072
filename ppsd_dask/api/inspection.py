"""One row of a survey, told in full."""

import contextlib
import dataclasses
import os
from functools import partial
from typing import Any

from .. import containers, storage
from ..datasets.finding import search
from ..datasets.survey.findings import Question
from ..datasets.survey.looking import destination_of, inspect_file
from ..datasets.survey.totals import Totals
from ..engine.inspection import Inspection, describe
from ..engine.plan import Plan, check_plan, make_plan
from ..errors import OutputError, reading
from ..formats import DEFAULT, FOR_SLIDES, Format, head_of
from ..picture.source import Source
from ..picture.stack import StackSource
from ..solver.paper.parameters import PaperSettings
from .pictures import CodecSpec, Picture, open_given, read_stream
from .surveys import Call, question_of, survey_totals

_MEMBERS_TRIED = 64


def container_totals(location: str, options: dict[str, Any]) -> tuple[str, Totals] | None:
    """Its kind, and a survey of a sample of its pictures. None if it is no container."""
    with reading(location):
        if storage.is_pipe(location) or not containers.is_container(location, search.head_if_a_file(location)):
            return None
        with containers.open_container(location) as container:
            title = container.title
            for _ in container.members():  # damage is to be an error here, and not a row
                pass
    return title, survey_totals(Call(location, sample=_MEMBERS_TRIED, **options), lambda _: None)


def _plan_for_all_of_it(source: Source, question: Question) -> Plan:
    """Where no format is named: PNG, or TIFF for a stack and for what PNG cannot hold."""

    def plan_for(sink: Format) -> Plan:
        own = dataclasses.replace(question, request=dataclasses.replace(question.request, member_sink=sink))
        plan = make_plan(source, question.request.settings, destination_of("its result", b"", own))
        check_plan(plan)
        return plan

    if not isinstance(source, StackSource):
        with contextlib.suppress(OutputError):
            return plan_for(DEFAULT)
    return plan_for(FOR_SLIDES)


def _inspection(picture: Any, question: Question) -> Inspection:
    if isinstance(picture, str | os.PathLike):
        with reading(name := storage.normalise(picture)):
            if not storage.is_pipe(name):
                return inspect_file(name, search.head_if_a_file(name), question)
            picture = storage.NamedBytes.of(storage.read_bytes(name), name)
    elif hasattr(picture, "read"):
        picture = read_stream(picture)
    if isinstance(picture, bytes | bytearray | memoryview):
        content = picture if isinstance(picture, bytes) else bytes(picture)
        return inspect_file(storage.name_of(content), head_of(content), question, content)
    name, settings = "the picture", question.request.settings
    planner = partial(make_plan, settings=settings, to=destination_of(name, b"", question))
    return Inspection(lambda given: open_given(picture, given)[0], name, None, settings, planner)


def inspect_picture(picture: Picture, options: dict[str, Any]) -> dict[str, Any]:
    inspection = _inspection(picture, question := question_of(options))
    if not options.get("format"):
        inspection.planner = partial(_plan_for_all_of_it, question=question)
    return describe(inspection)


def inspect(
    picture: Picture,
    *,
    codec: CodecSpec | None = None,
    method: str = "auto",
    weights: str | os.PathLike[str] | None = None,
    assume_quality: int | str | None = None,
    salvage: bool = False,
    effort: str = "medium",
    paper: PaperSettings | None = None,
    **options: Any,
) -> dict[str, Any]:
    """What ``ppsd inspect --json`` prints: what a picture is, and what restoring it would do and cost.

    Parameters
    ----------
    picture : whatever `restore` takes. For a container's path, the answer is that of ``ppsd survey --json``.
    codec, method, weights, assume_quality, salvage, effort, paper : as in `restore`
    options : the others of `restore_files` that decide the result, such as `format`, `quality` or `region`

    Raises
    ------
    InputError, OutputError, SettingsError
    """
    options |= {"codec": codec, "method": method, "weights": weights, "assume_quality": assume_quality}
    options |= {"salvage": salvage, "effort": effort, "paper": paper}
    if isinstance(picture, str | os.PathLike) and (found := container_totals(storage.normalise(picture), options)):
        return {"format": found[0], **found[1].as_json()}
    return inspect_picture(picture, options)
