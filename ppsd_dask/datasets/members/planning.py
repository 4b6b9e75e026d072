"""Plan and restore one member of a container."""

import dataclasses

from ...clusters import Runner
from ...engine.destination import Destination
from ...engine.execution import carry_out
from ...engine.opening import open_picture
from ...engine.plan import Plan, make_plan
from ...engine.settings import Settings
from ...errors import DiskFullError, SettingsError, reading
from ...formats import Format, is_named_like_an_image, sink_like
from ...picture.source import Source
from ...storage import NamedBytes
from ...storage.stamp import Stamp
from .items import RESTORED, UNCHANGED, Item, new_suffix


def _plan(source: Source, name: str, sink: Format, settings: Settings) -> Plan:
    settings = dataclasses.replace(settings, depth=None, quality=settings.quality if sink.is_lossy else None)
    to = Destination(name, sink, Stamp(method=settings.method_tag), may_copy=True, keeps_type=True, is_member=True)
    with reading(name):
        return make_plan(source, settings, to)


def plan_member(
    item: Item, settings: Settings, wanted: Format | None = None, source: Source | None = None
) -> Plan | None:
    """Plan a member in the `wanted` type if it can take that, or else in its own. Return None if neither will do."""
    own = sink_like(item.data[:512])
    may_change = wanted and not wanted.is_store and item.may_rename and (own or is_named_like_an_image(item.name))
    sinks = [each for each in dict.fromkeys([wanted if may_change else None, own]) if each]
    if not sinks and not is_named_like_an_image(item.name):
        return None
    source, plan = source or open_picture(NamedBytes.of(item.data, item.name), settings), None
    for sink in sinks:
        if not (plan := _plan(source, item.name, sink, settings)).why_copied:
            break
    return plan


def _restored(item: Item, settings: Settings, wanted: Format | None, runner: Runner, earlier: Item | None) -> Item:
    if not (plan := plan_member(item, settings, wanted)):
        return Item(item.number, item.name, UNCHANGED, ("copied as it is: ppsd does not write its type",))
    if earlier and not plan.why_copied and (item.may_rename or not earlier.suffix):
        return earlier
    result, pixels = carry_out(plan, runner), plan.info.pixels
    if result.data is None:
        return Item(item.number, item.name, UNCHANGED, result.messages, pixels=pixels)
    assert plan.to
    messages, sink = result.messages, plan.to.sink
    if wanted and sink != wanted:
        why = f"{wanted.title} cannot stand in for it" if item.may_rename else "its name must stay"
        messages = (*messages, f"still {sink.title}, as {why}")
    suffix = new_suffix(item.data, result.data)
    return Item(item.number, item.name, RESTORED, messages, result.data, suffix=suffix, pixels=pixels)


def restore_member(
    item: Item, settings: Settings, wanted: Format | None, runner: Runner, earlier: Item | None = None
) -> Item:
    """Restore a member. An error becomes its status, unless the others cannot go on either.

    `earlier` is what an earlier release made of it, which is used if the member is still to be restored.
    """
    try:
        return _restored(item, settings, wanted, runner, earlier)
    except (DiskFullError, SettingsError):
        raise
    except Exception as error:
        if item.may_be_no_picture:
            return Item(item.number, item.name, UNCHANGED, ("copied as it is: it only begins like an image",))
        return item.failed(error)
