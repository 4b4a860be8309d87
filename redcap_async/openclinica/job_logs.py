"""A job's log: its rows, and what each says became of the data."""

import re
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import TYPE_CHECKING

from redcap_async.errors import BadReplyError
from redcap_async.formats.odm.items import OdmItem

LogRow = dict[str, str]
UNPARSED = "Unparsed"
_OUTCOMES = {
    "inserted": "saved",
    "updated": "saved",
    "no change": "unchanged",
    "skipped": "skipped",
    "failed": "failed",
}


@dataclass(repr=False)
class Tally:
    """Owns the logs of a job's parts. They stay compressed, since a row as a dict is a kilobyte."""

    packed: list[bytes] = field(default_factory=list)
    rows: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)
    """How many rows have each outcome."""
    failed: list[LogRow] = field(default_factory=list)
    missing: list[OdmItem] = field(default_factory=list)

    def add(self, text: str) -> Iterator[LogRow]:
        """Yield one part's rows, which are counted as they go by."""
        self.packed.append(zlib.compress(text.encode(), 1))
        for row in parse_log(text):
            self.rows += 1
            outcome = outcome_of(row)
            if outcome == "failed":
                self.failed.append(row)
            # That an event or a form was updated does not mean that any value was.
            if row.get("ItemOID", "any") or outcome in ("failed", "skipped"):
                self.outcomes[outcome] += 1
            yield row


@dataclass(frozen=True, repr=False)
class JobLog:
    """What a job did. If both `failed` and `missing` are empty, the server took everything."""

    rows: list[dict[str, str]]
    """By the log's own column names. A line that a comma has shifted is also under "Unparsed"."""

    @property
    def failed(self) -> list[dict[str, str]]:
        """The rows that the server refused. A job does not stop at a bad row."""
        if "rows" not in vars(self):
            return list(self._tally.failed)
        return [row for row in self.rows if outcome_of(row) == "failed"]

    @property
    def missing(self) -> list[OdmItem]:
        """The values that were sent and that the log does not mention, so may not be saved.

        Only the job that `import_clinical_data` returned knows what was sent.
        """
        return list(self._tally.missing)

    @property
    def _tally(self) -> Tally:
        tally: Tally = vars(self).get("_parts") or Tally()
        return tally

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Unpack the rows when they are first asked for."""
            if name != "rows":
                raise AttributeError(f"'JobLog' object has no attribute {name!r}")
            texts = (zlib.decompress(part).decode() for part in self._tally.packed)
            return vars(self).setdefault("rows", [row for text in texts for row in parse_log(text)])

    def __repr__(self) -> str:
        rows = self._tally.rows or len(self.rows)
        return f"<JobLog rows={rows} failed={len(self.failed)} missing={len(self.missing)}>"


def log_of(tally: Tally) -> JobLog:
    log = object.__new__(JobLog)
    vars(log)["_parts"] = tally
    return log


def outcome_of(row: LogRow) -> str:
    """Return saved, unchanged, skipped or failed, or else the server's own word."""
    if UNPARSED in row and re.search(r"(?:^|,)\s*Failed\s*(?:,|$)", row[UNPARSED]):
        return "failed"
    status = row.get("Status", "").lower()
    return _OUTCOMES.get(status, status)


def columns_of(text: str) -> list[str]:
    names = [name.strip() for name in text.partition("\n")[0].rstrip(", \r").split(",")]
    if not any(name.lower() == "participantid" for name in names):
        raise BadReplyError("The server's reply is not a job's log.")
    return names


def parse_log(text: str) -> Iterator[LogRow]:
    """The server never quotes a cell, so a CSV reader would be wrong about quotes."""
    names = columns_of(text)
    first, *lines = text.replace("\r\n", "\n").split("\n")
    ends_in_comma = first.rstrip().endswith(",")
    for line in filter(str.strip, lines):
        cells = list(map(str.strip, line.split(",")))
        if ends_in_comma and not cells[-1]:
            cells.pop()
        if len(cells) == len(names):
            yield dict(zip(names, cells, strict=True))
        elif names[-1] == "Message":
            yield _realigned(names, line) | {UNPARSED: line}
        elif len(cells) == 2:  # This is all that a study-level user is shown.
            yield dict.fromkeys(names, "") | {names[0]: cells[0], names[-1]: cells[1]}
        else:  # We do not guess whose email or access code is whose.
            yield dict.fromkeys(names, "") | {names[0]: cells[0], UNPARSED: line}


def _realigned(names: list[str], line: str) -> LogRow:
    """A comma before the status is in the Participant ID, and one after it is in the message."""
    cells = line.split(",")
    if "Status" in names and "ParticipantID" in names:
        later = cells[names.index("Status") :]
        shift = next((n for n, cell in enumerate(later) if cell.strip().lower() in _OUTCOMES), 0)
        start = names.index("ParticipantID")
        cells[start : start + shift + 1] = [",".join(cells[start : start + shift + 1])]
    cells = [cell.strip() for cell in cells]
    if len(cells) > len(names):
        cells[len(names) - 1 :] = [", ".join(cells[len(names) - 1 :]).removesuffix(", ")]
    return dict(zip_longest(names, cells, fillvalue=""))
