"""What has become of each row of an import. The report is read off this, and nothing else."""

from array import array
from collections.abc import Iterable, Mapping
from enum import IntEnum

from redcap_async.reports import ImportReport, Rejection


class State(IntEnum):
    NOT_SENT = 0
    SAVED = 1
    SUBMITTED = 2
    REJECTED = 3
    UNKNOWN = 4
    UNCHANGED = 5
    """Not sent, because REDCap has its values."""


_DONE = (State.SAVED, State.SUBMITTED, State.UNCHANGED)


class Account:
    """A row is known by its position in the source. Ids that differ in case are one record."""

    def __init__(self, *, background: bool) -> None:
        self.rejections: list[Rejection] = []
        self.complete = 0
        """How many records have had every row saved, of the rows read so far."""
        self._done = State.SUBMITTED if background else State.SAVED
        self._states = bytearray()
        self._owners = array("I")
        self._indexes: dict[str, int] = {}
        self._names: list[str] = []
        self._other_spellings: dict[int, dict[str, None]] = {}
        self._rows_left = array("I")
        self._held: dict[str, State] = {}
        self._auto_ids: dict[str, str] = {}
        self._new_ids: dict[str, str] = {}

    @property
    def rows(self) -> int:
        return len(self._states)

    @property
    def records(self) -> int:
        return len(self._names)

    @property
    def any_saved(self) -> bool:
        return self._done in self._states

    @property
    def any_unknown(self) -> bool:
        return State.UNKNOWN in self._states

    @property
    def has_sound_rows_left(self) -> bool:
        names = (name for name, left in zip(self._names, self._rows_left, strict=True) if left)
        return any(name.lower() not in self._held for name in names)

    def balances(self, *, skipping: bool) -> bool:
        """Whether every row that was read has ended as the caller asked."""
        ended = self._states.count(self._done) + skipping * self._states.count(State.REJECTED)
        return ended + self._states.count(State.UNCHANGED) == len(self._states)

    def enter(self, records: Iterable[str]) -> None:
        """The id of each row that was read, in order."""
        indexes, names, left = self._indexes, self._names, self._rows_left
        for record in records:
            index = indexes.setdefault(lowered(record), len(names))
            if index == len(names):
                names.append(record)
                left.append(0)
            else:
                self.complete -= not left[index]
                if names[index] != record:
                    self._other_spellings.setdefault(index, {})[record] = None
            left[index] += 1
            self._owners.append(index)
            self._states.append(State.NOT_SENT)

    def is_saved(self, position: int) -> bool:
        return self._states[position] in _DONE

    def any_saved_between(self, one: int, other: int) -> bool:
        return self._states.find(self._done, min(one, other), max(one, other)) >= 0

    def save(self, positions: Iterable[int]) -> None:
        for position in positions:
            assert not self.is_saved(position), "a row is saved once"
            self._states[position] = self._done
            self._rows_left[owner := self._owners[position]] -= 1
            self.complete += not self._rows_left[owner]

    def leave_unchanged(self, positions: Iterable[int]) -> None:
        for position in positions:
            was_sent = self._states[position] == State.UNKNOWN  # by an earlier run
            self.save([position])
            if not was_sent:
                self._states[position] = State.UNCHANGED

    def doubt(self, positions: Iterable[int]) -> list[int]:
        """These rows may be saved. Returns those that were not in doubt before."""
        fresh = [position for position in positions if self._states[position] == State.NOT_SENT]
        for position in fresh:
            self._states[position] = State.UNKNOWN
        return fresh

    def take_back(self, positions: Iterable[int]) -> None:
        """The one request that put these rows in doubt certainly saved nothing."""
        for position in positions:
            self._states[position] = State.NOT_SENT

    def set_aside(self, record: str) -> None:
        """Send no more of this record's rows."""
        self._held.setdefault(record.lower(), State.NOT_SENT)

    def reject(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            self.rejections.append(rejection)
            self._held[rejection.record.lower()] = State.REJECTED

    def withholds(self, position: int, record: str) -> bool:
        """Whether the row must stay behind. If its record is rejected, so is the row from now."""
        if not self._held or (state := self._held.get(record.lower())) is None:
            return False
        if self._states[position] == State.NOT_SENT:
            self._states[position] = state
        return True

    def number(self, auto_ids: Mapping[str, str]) -> None:
        self._auto_ids |= auto_ids
        self._new_ids |= {record.lower(): new for record, new in auto_ids.items()}

    def new_id(self, record: str) -> str | None:
        if not self._auto_ids:
            return None
        return self._auto_ids.get(record) or self._new_ids.get(record.lower())

    def report(self, ignored: Iterable[str]) -> ImportReport:
        doubted, begun = self._records_in(State.UNKNOWN), self._records_in(self._done)
        whole: dict[str, None] = {}
        auto_ids, unknown, partial, unchanged = dict(self._auto_ids), [], [], []
        for index, first in enumerate(self._names):
            for record in (first, *self._other_spellings.get(index, ())):
                if new := self.new_id(record):
                    auto_ids[record] = new
                if doubted[index]:
                    unknown.append(record)
                elif not self._rows_left[index] and not begun[index]:
                    unchanged.append(record)
                elif not self._rows_left[index]:
                    whole[new or record] = None
                elif begun[index]:
                    partial.append(record)
        return ImportReport(
            ids=list(whole) if self._done == State.SAVED else [],
            submitted=list(whole) if self._done == State.SUBMITTED else [],
            auto_ids=auto_ids,
            rejected=by_row(self.rejections),
            unknown=unknown,
            partial=partial,
            unchanged=unchanged,
            ignored_columns=list(ignored),
        )

    def _records_in(self, state: State) -> bytearray:
        """For each record, whether it has a row in that state."""
        found = bytearray(len(self._names))
        if state in self._states:
            for owner, own in zip(self._owners, self._states, strict=True):
                found[owner] |= own == state
        return found


def lowered(record: str) -> str:
    """The same object where it has no capitals, so that memory holds one string and not two."""
    key = record.lower()
    return record if key == record else key


def by_row(rejections: Iterable[Rejection]) -> list[Rejection]:
    return sorted(rejections, key=lambda rejection: rejection.row or 0)
