"""Reads a project's structure in one round of requests, where that can be foreseen.

A session has four slots by default, so what is seldom needed waits until it is: the server's names
for odd checkbox columns, and the instruments and events that are empty.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from redcap_async.bulk.scheduler import gather
from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Dictionary, parse_choices
from redcap_async.errors import RedcapError
from redcap_async.formats.key_columns import DAG, EVENT, INSTANCE, INSTRUMENT
from redcap_async.formats.odm.rows import Repeating
from redcap_async.session.api import SessionApi
from redcap_async.session.design_memory import Recall
from redcap_async.transport.api import Api, reading, unless_refused
from redcap_async.types import CodebookEntry
from redcap_async.values.codebook import codebook

MAPPING, REPEATS = "formEventMapping", "repeatingFormsEvents"
# Codes of which every server makes a column's name as we do.
_PLAIN_CHOICE = r"\s*-?[A-Za-z0-9]+\s*,[^|\n\\]*"
_PLAIN_CHOICES = re.compile(rf"(?:{_PLAIN_CHOICE}(?:[|\n]{_PLAIN_CHOICE})*)?")


async def read_fields(recall: Recall) -> Dictionary:
    """From the metadata alone, which is enough to export rows."""
    metadata = await recall.get("metadata")
    return recall.made("fields", partial(Dictionary, metadata), metadata)


async def read_dictionary(recall: Recall) -> Dictionary:
    """With the missing-data codes and the server's names for checkbox columns."""
    metadata, info = await _replies(recall, "metadata", "project")
    metadata = await recall.get("metadata") if metadata is None else metadata  # to raise
    (names,) = await _replies(recall, _has_odd_checkbox(metadata, info) and "exportFieldNames")
    return _dictionary(recall, metadata, info, names)


async def with_empty_forms(
    recall: Recall, dictionary: Dictionary, named: Iterable[str]
) -> Dictionary:
    """Look for instruments with no fields, if one of these columns would be such a one's status."""
    if any(name not in dictionary.field_forms for name in named):
        (forms,) = await _replies(recall, "instrument")
        return _with_forms(dictionary, forms)
    return dictionary


async def with_empty_events(recall: Recall, design: Design) -> Design:
    """Add the events that have no instruments, which the mapping cannot show."""
    (events,) = await _replies(recall, design.event_forms is not None and "event")
    if not events or design.event_forms is None:
        return design
    listed: dict[str, set[str]] = {event["unique_event_name"]: set() for event in events}
    return replace(design, event_forms=listed | design.event_forms)


async def read_design(
    recall: Recall, *, in_full: bool, likely: Collection[str] = (MAPPING, REPEATS)
) -> Design:
    """Most tokens lack some rights, and some cannot export at all. What is refused is None.

    The `likely` parts are asked for before the project says whether it has them.
    """

    async def in_advance(content: str) -> None:
        with suppress(RedcapError):  # If it is needed, it is asked for again.
            await recall.get(content)

    early = [partial(in_advance, content) for content in likely if not recall.has(content)]
    if in_full and early and not recall.has("project"):
        await gather(partial(_replies, recall, "metadata", "project"), *early)
    metadata, given = await _replies(recall, "metadata", "project")
    info = given or {}
    longitudinal = setting(info, "is_longitudinal")
    in_full = in_full and metadata is not None
    repeats = setting(info, "has_repeating_instruments_or_events") is not False
    names, mapping, repeating = await _replies(
        recall,
        in_full and _has_odd_checkbox(metadata, info) and "exportFieldNames",
        in_full and longitudinal and MAPPING,
        in_full and repeats and REPEATS,
    )
    return Design(
        dictionary=None if metadata is None else _dictionary(recall, metadata, given, names),
        project_id=str(info["project_id"]) if "project_id" in info else None,
        title=str(info.get("project_title") or ""),
        auto_numbering=setting(info, "record_autonumbering_enabled"),
        unique_field=str(info.get("secondary_unique_field") or ""),
        longitudinal=longitudinal,
        event_forms=_event_forms(mapping),
        repeating=set() if in_full and not repeats else _repeating(repeating, longitudinal),
    )


async def read_codebook(recall: Recall) -> list[CodebookEntry]:
    dictionary, (forms,) = await gather(
        partial(read_dictionary, recall), partial(_replies, recall, "instrument")
    )
    keys = row_keys_of(await recall.get("project"))
    events, arms = await _replies(recall, EVENT in keys and "event", EVENT in keys and "arm")
    # A labels export names the arm only where several have events.
    has_arms = len({event["arm_num"] for event in events or ()}) > 1
    names = {
        str(arm["arm_num"]): f" (Arm {arm['arm_num']}: {arm['name']})"
        for arm in arms or ()
        if has_arms
    }
    labels = {
        e["unique_event_name"]: e["event_name"] + names.get(str(e["arm_num"]), "")
        for e in events or ()
    }
    return codebook(_with_forms(dictionary, forms), keys, labels)


def row_keys_of(info: Mapping[str, Any]) -> list[str]:
    """Return the columns that follow the id in the project's exports."""
    keys = [EVENT] if setting(info, "is_longitudinal") else []
    if setting(info, "has_repeating_instruments_or_events"):
        keys += [INSTRUMENT, INSTANCE]
    return keys


async def is_longitudinal(api: SessionApi) -> bool | None:
    return setting(await unless_refused(api.recall().get("project")) or {}, "is_longitudinal")


async def events_by_form(api: Api) -> dict[str, list[str]] | None:
    events: dict[str, list[str]] = {}
    for row in await api.rows_if_allowed(reading(MAPPING)) or ():
        events.setdefault(row["form"], []).append(row["unique_event_name"])
    return events or None


async def next_record_name(api: Api) -> str:
    return await api.text(reading("generateNextRecordName"), r'"?([\w-]+)"?')


async def _replies(recall: Recall, *contents: str | bool | None) -> list[Any]:
    """None for one that is refused, or is not named."""

    async def get(content: str | bool | None) -> Any:
        return await unless_refused(recall.get(content)) if isinstance(content, str) else None

    if sum(isinstance(content, str) and not recall.has(content) for content in contents) > 1:
        return await gather(*(partial(get, content) for content in contents))
    return [await get(content) for content in contents]


def _dictionary(recall: Recall, metadata: Any, info: Any, names: Any) -> Dictionary:
    def make() -> Dictionary:
        return Dictionary(
            metadata,
            missing_labels=parse_choices(str((info or {}).get("missing_data_codes") or "")),
            field_names=names or (),
        )

    return recall.made("dictionary", make, metadata, info, names)


def _with_forms(dictionary: Dictionary, forms: list[Any] | None) -> Dictionary:
    return dictionary.with_forms([form["instrument_name"] for form in forms or ()])


def _has_odd_checkbox(metadata: list[Any], info: Mapping[str, Any] | None) -> bool:
    boxes = [row for row in metadata if row.get("field_type") == "checkbox"]
    lists = [row.get("select_choices_or_calculations") for row in boxes]
    if boxes:
        lists.append((info or {}).get("missing_data_codes"))
    return not all(_PLAIN_CHOICES.fullmatch(str(choices or "")) for choices in lists)


def _event_forms(mapping: list[Any] | None) -> dict[str, set[str]] | None:
    if not mapping:
        return None
    forms: dict[str, set[str]] = {}
    for row in mapping:
        forms.setdefault(row["unique_event_name"], set()).add(row["form"])
    return forms


def _repeating(rows: list[Any] | None, longitudinal: bool | None) -> Repeating | None:
    if rows is None:
        return None
    return {
        (row.get("event_name", "") if longitudinal else "", row.get("form_name") or "")
        for row in rows
    }


def setting(info: Mapping[str, Any], name: str) -> bool | None:
    """A yes or no of the project's information. None where the server does not say."""
    return str(info[name]) in ("1", "True") if name in info else None


async def with_labels(recall: Recall, design: Design) -> Design:
    events, arms, forms, groups = await _replies(recall, "event", "arm", "instrument", "dag")
    labels = {}
    if events:
        names = {str(arm["arm_num"]): arm["name"] for arm in arms or ()}
        labels[EVENT] = [
            (event["event_name"] + suffix, event["unique_event_name"])
            for event in events
            for arm in [str(event["arm_num"])]
            for suffix in ("", f" (Arm {arm}: {names.get(arm)})")
        ]
    if forms:
        labels[INSTRUMENT] = [(f["instrument_label"], f["instrument_name"]) for f in forms]
    if groups is not None:
        labels[DAG] = [(g["data_access_group_name"], g["unique_group_name"]) for g in groups]
    dictionary = design.dictionary and _with_forms(design.dictionary, forms)
    return replace(design, dictionary=dictionary, labels=labels)
