"""What an import asks the server before it reads its source, all at once."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from redcap_async.bulk.scheduler import gather
from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, RedcapError
from redcap_async.exports.stored_records import list_stored
from redcap_async.files.readers.source import Source
from redcap_async.formats.key_columns import EVENT, INSTANCE
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.sending.numbering import check_auto_numbering
from redcap_async.imports.sending.post import is_small
from redcap_async.session.api import SessionApi
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import MAPPING, REPEATS, read_design, with_labels
from redcap_async.values.ids import ProjectIds, is_number

_LIKE_AN_ID_FIELD = re.compile(r"[a-z0-9_]*id")


class Known(NamedTuple):
    """What the server has said of the project."""

    design: Design
    ids: ProjectIds | None = None
    """The project's, if they could be listed before the design named the id field."""


async def first_round(
    api: SessionApi, recall: Recall, source: Source, options: ImportOptions
) -> Known:
    """A list's first row shows what to ask for. If it misleads, that costs only a later request."""
    row = source.listed[0] if source.listed and isinstance(source.listed[0], Mapping) else None
    read = partial(_design, recall, source, options, _likely_parts(row))
    checks_ids = options.validate and not options.auto_number and not is_small(source, options)
    if not (checks_ids and row and (id_field := _numbered_id_field(row))):
        return Known(await read())
    design, ids = await gather(read, partial(_ids_under, api, id_field))
    is_right = design.dictionary and design.dictionary.id_field == id_field
    return Known(design, ids if is_right else None)


def _likely_parts(row: Mapping[Any, Any] | None) -> list[str]:
    if row is None or EVENT in row:
        return [MAPPING, REPEATS]
    return [REPEATS] if INSTANCE in row else []


def _numbered_id_field(row: Mapping[Any, Any]) -> str | None:
    name, value = next(iter(row.items()))
    is_id = isinstance(name, str) and _LIKE_AN_ID_FIELD.fullmatch(name)
    return name if is_id and isinstance(value, str | int) and is_number(str(value)) else None


async def _ids_under(api: SessionApi, id_field: str) -> ProjectIds | None:
    """Listing ids takes nothing from a dictionary but the name of its first field."""
    try:
        return ProjectIds(await list_stored(api, Dictionary([{"field_name": id_field}])))
    except RedcapError:  # The id check asks again, and knows what each failure means.
        return None


async def _design(
    recall: Recall, source: Source, options: ImportOptions, likely: list[str]
) -> Design:
    in_full = options.validate or options.skip_invalid or source.is_xml or options.compares
    design = await read_design(recall, in_full=in_full, likely=likely)
    if options.labels:
        if not design.dictionary:
            raise InputError(
                'raw_or_label="label" needs the API Export right, to read what the labels stand '
                "for. Ask for that right, or import codes."
            )
        design = await with_labels(recall, design)
    if options.auto_number:
        check_auto_numbering(design)
    return design
