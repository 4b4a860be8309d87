"""The CSV of a bulk job. The server splits it on commas, and knows nothing of quotes."""

import io
import re
from collections.abc import Mapping

from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import InputError
from redcap_async.files.readers.header_search import Guide
from redcap_async.files.readers.source import Source
from redcap_async.formats.cells import ROW_NUMBERS
from redcap_async.openclinica.checks import Check, as_text
from redcap_async.transport.body import Body, Upload, encode_form
from redcap_async.values.ids import problem_by_its_look

_SHOWN = 20


async def bulk_body(source: Source, headers: Mapping[str, str], check: Check) -> Body:
    """`headers` maps our names to the server's. A column may go by either, in any case."""
    names = {_squashed(alias): name for name, header in headers.items() for alias in (name, header)}
    source.expect(Guide(id_names=("participantid", "participant_id")))
    rows, problems = [], []
    for number, row in await source.all_rows():
        values = dict.fromkeys(headers, "") | as_text(_renamed(number, row, names, headers))
        found = list(check(values))
        found += [
            f"{name} holds a comma or a line break, which a bulk job cannot carry."
            for name, value in values.items()
            if re.search("[,\r\n\x85\u2028\u2029]", value)
        ]
        damage = problem_by_its_look(values["participant_id"], from_text_file=source.is_delimited)
        if damage and damage.is_fatal:
            found.append(
                "participant_id looks like a total, or a number that a spreadsheet rewrote."
            )
        problems += [f"Row {number}: {problem}" for problem in found]
        rows.append(values)
    if problems or not rows:
        more = [f"And {len(problems) - _SHOWN} more."] * (len(problems) > _SHOWN)
        raise InputError(
            "\n".join(["Nothing was sent.", *(problems[:_SHOWN] or ["There are no rows."]), *more])
        )
    # Older servers do not know `identifier`, so it is sent only when it is used.
    used = [name for name in headers if name != "identifier" or any(row[name] for row in rows)]
    text = "".join(",".join(row[name] for name in used) + "\n" for row in (headers, *rows))
    content = text.encode()
    return encode_form({"file": Upload("bulk.csv", io.BytesIO(content), 0, len(content))})


def _renamed(
    number: int, row: object, names: Mapping[str, str], headers: Mapping[str, str]
) -> dict[str, object]:
    if not isinstance(row, Mapping):
        raise InputError(f"Row {number} is not a mapping from column name to value.")
    renamed = {}
    for column, value in row.items():
        if column == ROW_NUMBERS:
            continue
        if (name := names.get(_squashed(str(column)))) is None or name in renamed:
            raise InputError(
                f"Row {number}: the column {column!r} is unknown or repeated."
                f"{suggest(str(column), headers)} The columns are {', '.join(headers.values())}."
            )
        renamed[name] = value
    return renamed


def _squashed(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()
