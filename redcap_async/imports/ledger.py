"""What has become of each row of an import. No other file changes a row's state.

    NOT_SENT --leaving--> UNKNOWN --saved--> SAVED
       |  ^                |   |
       |  +---take_back----+   +--unchanged--> SAVED     (an earlier run had sent it)
       +--unchanged--> UNCHANGED

A row is UNKNOWN from before its first byte leaves, so an import that is cut off at any moment
errs towards "may be saved". `recall` enters the states that an earlier run left.

Two things are true of a record, and not of a row: it can be rejected, or set aside. Either way no
more of its rows are sent, and they keep the state that they have.
"""

from array import array
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from redcap_async.formats.key_columns import record_key
from redcap_async.imports.entries import Batch, positions_of
from redcap_async.reports import Rejection


class State(IntEnum):
    """What is known of one row."""

    NOT_SENT = 0
    UNKNOWN = 1
    """It was sent, and may or may not be saved."""
    SAVED = 2
    """The server has vouched for it. In a background import, that means only that it is queued."""
    UNCHANGED = 3
    """It was not sent, because REDCap has its values."""


class OnInvalid(Enum):
    """What a problem in the source does to the job."""

    STOP = auto()
    SKIP = auto()
    """Its record is left out. A fatal problem still stops the job."""
    LIST = auto()
    """Nothing stops the job, which only looks."""


class Findings(NamedTuple):
    """The problems that were found in some rows."""

    rejections: Sequence[Rejection] = ()
    is_fatal: bool = False
    """Whether one concerns more than its own record, so that skipping cannot help."""


class Outcomes(NamedTuple):
    """The ids of the source, in its order and all its spellings, by what became of their rows."""

    saved: list[str]
    partial: list[str]
    unknown: list[str]
    unchanged: list[str]


class InvalidDataError(Exception):
    """Stops an import whose source has problems. The ledger's rejections say which."""


class Witness:
    """Is told of the ledger's changes, in order. A subclass overrides those that it needs."""

    needs_notice = False
    """Whether it overrides `leaving`, so that rows cannot leave without waiting for it."""

    def entered(self, records: Sequence[str]) -> None:
        """These rows were read."""

    def counted(self) -> None:
        """Every row has been entered, before any is sent."""

    async def recalled(self, saved: Batch, unknown: Batch) -> None:
        """An earlier run saved the first rows. It sent the others, which must not go again."""

    async def leaving(self, batch: Batch, once: Batch) -> None:
        """The batch is about to leave. Its rows in `once` would double if they were sent twice."""

    async def taken_back(self, positions: list[int]) -> None:
        """These rows left, and were certainly not saved."""

    async def saved(self, batch: Batch, new_ids: Mapping[str, str]) -> None:
        """The server vouched for these rows."""

    async def unchanged(self, batch: Batch) -> None:
        """These rows need not be sent."""


class Ledger:
    """Owns the state of every row that was read, and whether the import has stopped.

    A row is known by its position in the source, and a record by its key. No row is saved twice.
    """

    def __init__(self, on_invalid: OnInvalid) -> None:
        self.on_invalid = on_invalid
        self.witnesses: list[Witness] = []
        self.failure: BaseException | None = None
        """What stopped the import. Once this is set, no new batch leaves."""
        self.rejections: list[Rejection] = []
        self.has_fatal_problem = False
        self.is_counted = False
        self.has_sent = False
        """Whether any row has left in this run."""
        self.would_double = False
        """Whether running the import again would double rows."""
        self.why_unknown: BaseException | None = None
        """The failure for which rows were last set aside."""
        self.complete = 0
        """How many records have had every row saved, of the rows read so far."""
        # By position.
        self._states = bytearray()
        self._record_of = array("I")
        # By the record's index, which counts records in the order in which they were met.
        self._indexes: dict[str, int] = {}
        self._spellings: list[str] = []
        self._other_spellings: dict[int, dict[str, None]] = {}
        self._rows_left = array("I")
        # By key.
        self._rejected: set[str] = set()
        self._withheld: set[str] = set()
        self._new_id_by_key: dict[str, str] = {}
        self.new_ids: dict[str, str] = {}
        """The ids that REDCap gave, by the source's id."""

    # Reading the source.

    def enter(self, records: Sequence[str]) -> None:
        """Take the id of each row that was read, in order."""
        indexes, spellings, left = self._indexes, self._spellings, self._rows_left
        for record in records:
            index = indexes.setdefault(record_key(record), len(spellings))
            if index == len(spellings):
                spellings.append(record)
                left.append(0)
            else:
                if not left[index]:
                    self.complete -= 1
                if spellings[index] != record:
                    self._other_spellings.setdefault(index, {})[record] = None
            left[index] += 1
            self._record_of.append(index)
        self._states += bytes(len(records))
        for witness in self.witnesses:
            witness.entered(records)

    def all_entered(self) -> None:
        self.is_counted = True
        for witness in self.witnesses:
            witness.counted()

    def note(self, findings: Findings) -> None:
        """Reject what reading has found fault with, and stop if the caller asked for that."""
        if self.failure:
            return
        self.reject(findings.rejections)
        self.has_fatal_problem |= findings.is_fatal
        if self.on_invalid is OnInvalid.LIST:
            return
        if findings.is_fatal or (findings.rejections and self.on_invalid is OnInvalid.STOP):
            self.stop(InvalidDataError())

    async def recall(self, *, saved: Batch, unknown: Batch, unanswered: Batch) -> None:
        """Enter what an earlier run did. Only the `unanswered` rows may be sent again."""
        self._finish(positions_of(saved), State.SAVED)
        self.may_be_saved(positions_of([*unknown, *unanswered]))
        self.set_aside(unknown)
        for witness in self.witnesses:
            await witness.recalled(saved, unknown)

    # Sending.

    async def leaving(self, batch: Batch, once: Batch) -> list[int]:
        """Tell the witnesses first. Return the positions that `take_back` may be given."""
        for witness in self.witnesses:
            await witness.leaving(batch, once)
        self.has_sent = True
        return self.may_be_saved(positions_of(batch))

    def leaving_now(self, batch: Batch) -> list[int]:
        """Do as `leaving` does, for a merged request, which cannot wait."""
        assert not any(witness.needs_notice for witness in self.witnesses)
        self.has_sent = True
        return self.may_be_saved(positions_of(batch))

    def may_be_saved(self, positions: Iterable[int]) -> list[int]:
        """Make these rows unknown. Return those that were not, which nothing else has sent."""
        fresh = [position for position in positions if self._states[position] == State.NOT_SENT]
        for position in fresh:
            self._states[position] = State.UNKNOWN
        return fresh

    async def take_back(self, positions: list[int]) -> None:
        """The one request that made these rows unknown certainly saved nothing."""
        for position in positions:
            self._states[position] = State.NOT_SENT
        for witness in self.witnesses if positions else ():
            await witness.taken_back(positions)

    async def saved(self, batch: Batch, new_ids: Mapping[str, str]) -> None:
        """Change the state first, so that a witness that fails cannot hide what is saved."""
        self.number(new_ids)
        self._finish(positions_of(batch), State.SAVED)
        for witness in self.witnesses:
            await witness.saved(batch, new_ids)

    async def unchanged(self, batch: Batch) -> None:
        for position in positions_of(batch):
            was_sent = self._states[position] == State.UNKNOWN  # An earlier run did that.
            self._finish([position], State.SAVED if was_sent else State.UNCHANGED)
        for witness in self.witnesses:
            await witness.unchanged(batch)

    def number(self, new_ids: Mapping[str, str]) -> None:
        self.new_ids |= new_ids
        self._new_id_by_key |= {record_key(record): new for record, new in new_ids.items()}

    def reject(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            self.rejections.append(rejection)
            self._rejected.add(key := record_key(rejection.record))
            self._withheld.add(key)

    def set_aside(self, batch: Batch, why: BaseException | None = None) -> None:
        """Send no more rows of these records."""
        self._withheld.update(entry.key for entry in batch)
        self.why_unknown = why or self.why_unknown

    def cannot_be_repeated(self) -> None:
        """Rows that would double are saved, or may be."""
        self.would_double = True

    def stop(self, failure: BaseException) -> None:
        """Only the first failure is kept, since later ones follow from it."""
        self.failure = self.failure or failure

    def _finish(self, positions: Iterable[int], state: State) -> None:
        for position in positions:
            assert self._states[position] <= State.UNKNOWN, "a row is saved once"
            self._states[position] = state
            index = self._record_of[position]
            self._rows_left[index] -= 1
            if not self._rows_left[index]:
                self.complete += 1

    # Questions, which change nothing.

    @property
    def rows(self) -> int:
        return len(self._states)

    @property
    def records(self) -> int:
        return len(self._spellings)

    def has_any(self, state: State) -> bool:
        return state in self._states

    def any_saved_between(self, one: int, other: int) -> bool:
        return self._states.find(State.SAVED, min(one, other), max(one, other)) >= 0

    def is_sound(self, key: str) -> bool:
        """Whether no problem keeps this record from being sent."""
        return not self.has_fatal_problem and key not in self._withheld

    def still_to_send(self, batch: Batch) -> Batch:
        states, withheld, unknown = self._states, self._withheld, State.UNKNOWN
        if self.has_fatal_problem:
            return []
        return [e for e in batch if states[e.position] <= unknown and e.key not in withheld]

    def new_id(self, record: str) -> str | None:
        if not self.new_ids:
            return None
        return self.new_ids.get(record) or self._new_id_by_key.get(record_key(record))

    @property
    def has_sound_rows_left(self) -> bool:
        return any(self._rows_left[i] and self.is_sound(key) for key, i in self._indexes.items())

    @property
    def balances(self) -> bool:
        """Whether every row that was read is saved, unchanged, or skipped as the caller asked."""
        if self.has_any(State.UNKNOWN):
            return False
        skipped = self._rejected if self.on_invalid is OnInvalid.SKIP else ()
        return all(key in skipped for key, i in self._indexes.items() if self._rows_left[i])

    def outcomes(self) -> Outcomes:
        has_unknown, has_saved = self._records_with(State.UNKNOWN), self._records_with(State.SAVED)
        outcomes = Outcomes([], [], [], [])
        for index, first in enumerate(self._spellings):
            if has_unknown[index]:
                ids = outcomes.unknown
            elif not self._rows_left[index]:
                ids = outcomes.saved if has_saved[index] else outcomes.unchanged
            elif has_saved[index]:
                ids = outcomes.partial
            else:
                continue
            ids += first, *self._other_spellings.get(index, ())
        return outcomes

    def _records_with(self, state: State) -> bytearray:
        """For each record, whether it has a row in that state."""
        found = bytearray(self.records)
        if self.has_any(state):
            for index, own in zip(self._record_of, self._states, strict=True):
                found[index] |= own == state
        return found
