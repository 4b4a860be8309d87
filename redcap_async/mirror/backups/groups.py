"""Data access groups, in a backup and in its restore.

A record has its group's unique name, which REDCap makes from the label. Like labels get theirs by
their order, so in another project only the label says which group is meant.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import aclosing

import orjson

from redcap_async.errors import InputError
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import DAG
from redcap_async.mirror.backups.structure import Structure
from redcap_async.session.design_reading import next_record_name
from redcap_async.transport.api import Api, reading, unless_refused, writing

_LABEL, _NAME = "data_access_group_name", "unique_group_name"
# Unique names are cut at 18 characters, some of which stand for spaces.
_TELLING_LETTERS = 12


async def is_in_a_group(api: Api, structure: Structure) -> bool:
    """A member's next record has the group's number before its own, as in 12-3."""
    return bool(structure.groups) and "-" in (await unless_refused(next_record_name(api)) or "")


async def labels_of(api: Api, structure: Structure, id_field: str) -> dict[str, str]:
    """Return each unique name's label.

    Without the right to list them, the records show those in use.
    """
    if (listed := await api.rows_if_allowed(reading("dag"))) is not None:
        return {group[_NAME]: group[_LABEL] for group in listed}
    if not structure.groups:
        return {}
    names, labels = [await _by_record(api, id_field, kind) for kind in ("raw", "label")]
    return {name: labels[record] for record, name in names.items() if record in labels}


class Groups:
    """Owns the match between a backup's groups and the project's."""

    def __init__(self, api: Api, labels: Mapping[str, str], used: Collection[str]) -> None:
        self.names: dict[str, str] = {}
        """The project's unique name for each of the backup's that it has."""
        self._api = api
        self._labels = {name: name for name in sorted(used)} | dict(labels)
        self._used = used
        self._lacking: list[str] = []

    async def match(self, structure: Structure) -> None:
        listed = await self._api.rows_if_allowed(reading("dag")) if self._labels else []
        if listed is None:
            stems = Counter(map(_stem, structure.groups))
            if any(stems[_stem(self._labels[name])] > 1 for name in self._used):
                raise InputError(
                    "This project has groups with like names, so a record could land in the wrong "
                    "one. Nothing was restored. Use a token with the Data Access Groups right."
                )
            return
        # Groups that have the very same label are told apart by name, or else by their order.
        free = {group[_NAME]: group[_LABEL] for group in listed}
        self.names = {name: name for name, label in free.items() if self._labels.get(name) == label}
        free = {name: label for name, label in free.items() if name not in self.names}
        self._lacking = []
        for name, label in self._labels.items():
            if name in self.names:
                continue
            if match := next((other for other in free if free[other] == label), None):
                del free[match]
                self.names[name] = match
            else:
                self._lacking.append(label)

    async def add_lacking(self, structure: Structure) -> None:
        """The web page can leave the groups out of a new project."""
        if self._lacking:
            data = orjson.dumps([{_LABEL: label, _NAME: ""} for label in self._lacking])
            await self._api.count(
                writing("dag", idempotent=False, action="import", format="json", data=data)
            )
            await self.match(structure)


async def _by_record(api: Api, id_field: str, kind: str) -> dict[str, str]:
    call = reading(
        "record", format="json", rawOrLabel=kind, exportDataAccessGroups=True, fields=[id_field]
    )
    found: dict[str, str] = {}
    async with aclosing(api.stream(call, JsonRowParser())) as lists:
        async for rows in lists:
            found |= {row[id_field]: row[DAG] for row in rows if row.get(DAG)}
    return found


def _stem(label: str) -> str:
    return re.sub(r"[^a-z0-9]", "", label.lower())[:_TELLING_LETTERS]
