"""Reads a project's structure afresh for each bulk call, asking only what is needed."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from redcap_async.bulk.scheduler import gather
from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Dictionary, parse_choices
from redcap_async.formats.base import DAG, EVENT, INSTRUMENT
from redcap_async.formats.odm_rows import Repeating
from redcap_async.transport.api import Api, reading, unless_refused


async def read_dictionary(api: Api) -> Dictionary:
    """With the missing-data codes and the server's names for checkbox columns."""
    metadata, info = await gather(partial(api.rows, reading("metadata")), partial(_info, api))
    names = await _field_names(api, metadata)
    return Dictionary(metadata, missing_codes=_missing_codes(info), field_names=names)


async def read_design(api: Api, *, in_full: bool) -> Design:
    """Most tokens lack some rights, and some cannot export at all. What is refused is None."""
    metadata, info = await gather(
        partial(api.rows_if_allowed, reading("metadata")), partial(_info, api)
    )
    longitudinal = _flag(info, "is_longitudinal")
    names: list[Any] = []
    event_forms = repeating = None
    if in_full and metadata is not None:
        names, event_forms, repeating = await gather(
            partial(_field_names, api, metadata),
            partial(_event_forms, api, longitudinal),
            partial(_repeating, api, info),
        )
    codes = _missing_codes(info)
    return Design(
        dictionary=None
        if metadata is None
        else Dictionary(metadata, missing_codes=codes, field_names=names),
        project_id=str(info["project_id"]) if "project_id" in info else None,
        auto_numbering=_flag(info, "record_autonumbering_enabled"),
        longitudinal=longitudinal,
        event_forms=event_forms,
        repeating=repeating,
    )


async def _info(api: Api) -> Any:
    return await unless_refused(api.one(reading("project"))) or {}


async def is_longitudinal(api: Api) -> bool | None:
    return _flag(await _info(api), "is_longitudinal")


async def events_by_form(api: Api) -> dict[str, list[str]] | None:
    events: dict[str, list[str]] = {}
    for row in await api.rows_if_allowed(reading("formEventMapping")) or ():
        events.setdefault(row["form"], []).append(row["unique_event_name"])
    return events or None


async def next_record_name(api: Api) -> str:
    return await api.text(reading("generateNextRecordName"), r'"?([\w-]+)"?')


async def _field_names(api: Api, metadata: list[Any]) -> list[Any]:
    if not any(row.get("field_type") == "checkbox" for row in metadata):
        return []
    return await api.rows_if_allowed(reading("exportFieldNames")) or []


async def _event_forms(api: Api, longitudinal: bool | None) -> dict[str, set[str]] | None:
    if not longitudinal:
        return None
    events, mapping = await gather(
        partial(api.rows_if_allowed, reading("event")),
        partial(api.rows_if_allowed, reading("formEventMapping")),
    )
    if not events or not mapping:
        return None
    forms: dict[str, set[str]] = {event["unique_event_name"]: set() for event in events}
    for row in mapping:
        forms.setdefault(row["unique_event_name"], set()).add(row["form"])
    return forms


async def _repeating(api: Api, info: Mapping[str, Any]) -> Repeating | None:
    if _flag(info, "has_repeating_instruments_or_events") is False:
        return set()
    if (rows := await api.rows_if_allowed(reading("repeatingFormsEvents"))) is None:
        return None
    named = _flag(info, "is_longitudinal")
    return {
        (row.get("event_name", "") if named else "", row.get("form_name") or "") for row in rows
    }


def _flag(info: Mapping[str, Any], name: str) -> bool | None:
    return str(info[name]) in ("1", "True") if name in info else None


def _missing_codes(info: Mapping[str, Any]) -> list[str]:
    return list(parse_choices(str(info.get("missing_data_codes") or "")))


async def with_labels(api: Api, design: Design) -> Design:
    events, arms, forms, groups = await gather(
        *(
            partial(api.rows_if_allowed, reading(kind))
            for kind in ("event", "arm", "instrument", "dag")
        )
    )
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
    return replace(design, labels=labels)
