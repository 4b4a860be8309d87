"""redcap-async check --deep: whether this server behaves as the client assumes. It only reads.

Most of it uses single requests, since the client's own exports would mend what differs. No line
that it gives holds a record's value or id, and so none quotes an error's message.
"""

import warnings
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from redcap_async import AsyncRedcap, ExportOptions, MissingExtraError, RedcapError
from redcap_async.errors import some
from redcap_async.exports.id_listing import Lister, place_of
from redcap_async.exports.requests import Requests
from redcap_async.exports.selection import Selection
from redcap_async.formats.base import Parser, Row
from redcap_async.formats.csv import CsvParser
from redcap_async.formats.json import JsonRowParser
from redcap_async.session.design_reading import read_dictionary
from redcap_async.transport.api import Call
from redcap_async.transport.log_lines import error_name
from redcap_async.values.types import READERS, kind_of

MOST_RECORDS = 200
_BATCHES = 8
_Keyed = dict[tuple[str, ...], Row]


@dataclass(frozen=True)
class Finding:
    """What one check found, in words that hold no value or id."""

    check: str
    differences: list[str]
    skipped: str | None = None


class _CannotRunError(Exception):
    pass


async def deep_check(redcap: AsyncRedcap) -> tuple[int, list[Finding]]:
    """How many records were looked at, and what each check found."""
    probe = _Probe(redcap)
    checks: dict[str, Callable[[], Awaitable[list[str]]]] = {
        "One request against the id list": probe.whole,
        "Batches against one request": probe.batches,
        "CSV against JSON": probe.csv,
        "The typed table against the rows": probe.table,
        "The export against its own dictionary": probe.validity,
        "Date ranges": probe.dates,
    }
    findings = []
    with warnings.catch_warnings(action="ignore"):  # the findings say the same
        for name, check in checks.items():
            try:
                findings.append(Finding(name, await check()))
            except _CannotRunError as error:
                findings.append(Finding(name, [], str(error)))
            except MissingExtraError:
                findings.append(Finding(name, [], "it needs the tables extra"))
            except RedcapError as error:
                findings.append(Finding(name, [f"It failed with {error_name(error)}."]))
    return len(probe.ids), findings


class _Probe:
    """Runs the read-only checks of one project, on one sample of its records."""

    def __init__(self, redcap: AsyncRedcap) -> None:
        self.ids: list[str] = []
        self._redcap = redcap
        self._api = redcap._api
        self._rows: list[Row] = []
        self._listed = 0
        self._why_not = "the first check could not run"

    async def whole(self) -> list[str]:
        self._dictionary = await read_dictionary(self._api.recall())
        self._requests = self._requests_for({})
        lister = Lister(self._api, self._requests)
        listing = await lister.of(None)
        self._listed = len(listing)
        ids = list(islice(listing, MOST_RECORDS))
        if not ids or "" in listing or ids[0] not in await lister.of(ids[:1]):
            self._why_not = "the project has no records, or this token may not see their ids"
            raise _CannotRunError(self._why_not)
        self.ids, self._rows = ids, await self._fetch(self._requests.data(ids))
        listed = {(record, *place): Row() for record in ids for place in listing[record]}
        return self._compare(listed, self._rows, columns=False)

    async def batches(self) -> list[str]:
        async def fetch() -> list[Row]:
            step = -(-len(self.ids) // _BATCHES)
            parts = (self.ids[start : start + step] for start in range(0, len(self.ids), step))
            return [row for part in parts for row in await self._fetch(self._requests.data(part))]

        return await self._against_whole(fetch)

    async def csv(self) -> list[str]:
        return await self._against_whole(
            lambda: self._fetch(self._requests.data(self.ids, as_csv=True), CsvParser())
        )

    async def table(self) -> list[str]:
        misfits: Counter[str] = Counter()

        async def fetch() -> list[Row]:
            """Each typed cell as the text that it should have come from, if it did."""
            table = await self._redcap.export_table(records=self.ids, on_misfit="null")
            rows, whole = [], self._keyed(self._rows)
            for typed in table.to_pylist():
                row = {name: "" if value is None else str(value) for name, value in typed.items()}
                for name, text in whole.get(self._key(row), {}).items():
                    if name in row and self._reads_as(name, text, typed[name], misfits):
                        row[name] = text
                rows.append(row)
            return rows

        found = await self._against_whole(fetch)
        return found + [f"Values do not fit their field's type in {some(list(misfits))}."] * bool(
            misfits
        )

    async def validity(self) -> list[str]:
        self._need_rows()
        # Only the first sentence: the cure may name the code that the value stands for.
        rejected = await self._redcap.validate_records(self._rows)
        causes = Counter(
            (name, r.message.partition(". ")[0].rstrip(".") if name == r.field else "Not a field")
            for r in rejected
            for name in [self._named([r.field])]
        )
        return [
            f"{name}, {count} times: {cause}." for (name, cause), count in causes.most_common(20)
        ]

    async def dates(self) -> list[str]:
        self._need_rows()
        cases: dict[str, tuple[ExportOptions, bool]] = {
            "A range that begins in 2100": ({"date_begin": "2100-01-01"}, False),
            "A range that ends in 1990": ({"date_end": "1990-01-01"}, False),
            "A range from 1990 to 2100": (
                {"date_begin": "1990-01-01", "date_end": "2100-01-01"},
                True,
            ),
        }
        found = []
        for name, (options, is_all) in cases.items():
            listing = await Lister(self._api, self._requests_for(options)).of(None)
            if is_all and (absent := sum(record not in listing for record in self.ids)):
                found.append(f"{name} leaves out {absent} of {len(self.ids)} records.")
            elif listing and not is_all:
                found.append(f"{name} gives {len(listing)} of {self._listed} records, and not 0.")
        return found

    def _reads_as(self, name: str, text: str, value: object, misfits: Counter[str]) -> bool:
        column = self._dictionary.columns.get(name)
        if not text or not column or name == self._dictionary.id_field:
            return False
        if value is None:
            misfits.update([name] * (text not in self._dictionary.missing_codes))
            return True
        try:
            return READERS.get(kind_of(column), str)(text) == value
        except ValueError:
            return False

    async def _against_whole(self, fetch: Callable[[], Awaitable[list[Row]]]) -> list[str]:
        """A difference does not count if someone has changed those records meanwhile."""
        self._need_rows()
        if not (found := self._compare(self._keyed(self._rows), await fetch())):
            return []
        before, self._rows = self._rows, await self._fetch(self._requests.data(self.ids))
        if before == self._rows:
            return found
        return self._compare(self._keyed(self._rows), await fetch())

    def _compare(self, expected: _Keyed, rows: Sequence[Row], *, columns: bool = True) -> list[str]:
        found = self._keyed(rows)
        counts = {
            "are missing": len(expected.keys() - found.keys()),
            "are extra": len(found.keys() - expected.keys()),
            "come twice": len(rows) - len(found),
        }
        lines = [f"{count} rows {what}." for what, count in counts.items() if count]
        shared = [(row, found[key]) for key, row in expected.items() if key in found and columns]
        # A batch with no repeats may lack the repeat columns, which the client allows for.
        lacking = {n for a, b in shared for n in a.keys() ^ b.keys() if "redcap_repeat_" not in n}
        differing = Counter(n for a, b in shared for n in a.keys() & b.keys() if a[n] != b[n])
        if lacking:
            lines.append(f"Only one of the two has {self._named(lacking)}.")
        if differing:
            lines.append(f"{differing.total()} cells differ, in {self._named(differing)}.")
        return lines

    def _named(self, columns: Iterable[str]) -> str:
        """A reply with no header would give values as names."""
        known = self._dictionary.form_of
        names = {n if known(n) or n.startswith("redcap_") else "unknown columns" for n in columns}
        return some(sorted(names))

    def _need_rows(self) -> None:
        if not self._rows:
            raise _CannotRunError(self._why_not)

    def _requests_for(self, options: ExportOptions) -> Requests:
        return Requests(Selection.of(options), self._dictionary)

    def _key(self, row: Row) -> tuple[str, ...]:
        return row.get(self._dictionary.id_field, ""), *place_of(row, labels=False)

    def _keyed(self, rows: Sequence[Row]) -> _Keyed:
        return {self._key(row): row for row in rows}

    async def _fetch(self, call: Call, parser: Parser[Row] | None = None) -> list[Row]:
        return [
            row async for rows in self._api.stream(call, parser or JsonRowParser()) for row in rows
        ]
