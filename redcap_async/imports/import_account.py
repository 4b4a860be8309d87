"""What has become of each record of an import."""

from collections.abc import Iterable

from redcap_async.imports.row_batches import Entry
from redcap_async.reports import ImportReport, Rejection


class Ledger:
    def __init__(self) -> None:
        self.auto_ids: dict[str, str] = {}
        self.rejected: list[Rejection] = []
        self.complete = 0
        """How many records have had every row saved, of the rows read so far."""
        self._rows_left: dict[str, int] = {}
        self._begun: set[str] = set()
        self._doubt: dict[int, str] = {}
        self._held: set[str] = set()

    @property
    def records(self) -> int:
        return len(self._rows_left)

    @property
    def any_saved(self) -> bool:
        return bool(self.complete or self._begun)

    def expect(self, record: str) -> None:
        left = self._rows_left.get(record)
        if left == 0:
            self.complete -= 1
            self._begun.add(record)
        self._rows_left[record] = (left or 0) + 1

    def save(self, position: int, record: str) -> None:
        self._doubt.pop(position, None)
        self._rows_left[record] -= 1
        if self._rows_left[record]:
            self._begun.add(record)
        else:
            self._begun.discard(record)
            self.complete += 1

    def doubt(self, position: int, record: str) -> None:
        """The row may be saved. Only a later confirmation takes that back."""
        self._doubt[position] = record

    def in_doubt(self, entry: Entry) -> bool:
        return entry.position in self._doubt

    def hold(self, record: str) -> None:
        """Send no more of this record's rows."""
        self._held.add(record.lower())

    def is_held(self, record: str) -> bool:
        return bool(self._held) and record.lower() in self._held

    def reject(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            self.rejected.append(rejection)
            self.hold(rejection.record)

    def report(self, *, ignored: Iterable[str], background: bool) -> ImportReport:
        unknown = dict.fromkeys(self._doubt[position] for position in sorted(self._doubt))
        whole = [self.auto_ids.get(r, r) for r, left in self._rows_left.items() if not left]
        return ImportReport(
            ids=[] if background else whole,
            submitted=whole if background else [],
            auto_ids=self.auto_ids,
            rejected=by_row(self.rejected),
            unknown=list(unknown),
            partial=[r for r in self._rows_left if r in self._begun and r not in unknown],
            ignored_columns=list(ignored),
        )


def by_row(rejections: Iterable[Rejection]) -> list[Rejection]:
    return sorted(rejections, key=lambda rejection: rejection.row or 0)
