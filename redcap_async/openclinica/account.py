"""What an import sent, compared with what its log mentions."""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import repeat, takewhile

from redcap_async.formats.base import parse
from redcap_async.formats.odm.items import SERIAL, OdmItem
from redcap_async.formats.odm.walker import OdmWalker
from redcap_async.openclinica.job_logs import LogRow, outcome_of

# Gives the document that one job was sent.
Sent = Callable[[], bytes]
# A participant, and then the OIDs of an event, a form, a group and an item, or the first few.
_Path = tuple[str, ...]
# The repeat keys of the event and the group. One that is blank may be any.
_Keys = tuple[str, str]
_LEVELS = ("StudyEventOID", "FormOID", "ItemGroupOID", "ItemOID")


def missing_from(rows: Iterable[LogRow], sent: Sent) -> list[OdmItem]:
    """Return the values that were sent, and of which the log says nothing."""
    items = [one for one in parse(OdmWalker(), [sent()]) if isinstance(one, OdmItem)]
    log = _Mentions(rows, items)
    # An item with no key can answer to any row. It takes no other's, since it was sent last.
    return [item for item in items if not log.accounts_for(item) and item.value is not None]


class _Mentions:
    """Owns the rows of a log that no item has yet been matched with.

    An item's row answers for one item. A row that refuses a participant, an event, a form or a
    group answers for all that one of those holds. Where a key is blank it does not say which one,
    so it answers for an item as many times as the fullest of them has that item.
    """

    def __init__(self, rows: Iterable[LogRow], items: list[OdmItem]) -> None:
        by_oid = {item.subject: _owner(item) for item in items if item.subject}
        by_id = {item.participant_id: _owner(item) for item in items if item.participant_id}
        self._rows: dict[_Path, dict[_Keys, int]] = {}
        for row in rows:
            owner = by_oid.get(row.get("SubjectKey", "")) or by_id.get(row.get("ParticipantID", ""))
            path = (owner or "", *takewhile(bool, map(row.get, _LEVELS, repeat(""))))
            if len(path) > len(_LEVELS) or outcome_of(row) in ("failed", "skipped"):
                keys = row.get("StudyEventRepeatKey", ""), row.get("ItemGroupRepeatKey", "")
                counts = self._rows.setdefault(path, {})
                counts[keys] = counts.get(keys, 0) + 1
        # Both are kept by the length of a refusal's path, and the path of an item under it.
        self._fullest: dict[tuple[int, _Path], int] = {}
        self._shares: dict[tuple[int, _Path], dict[_Keys, int]] = {}
        depths = {len(path) for path in self._rows if len(path) <= len(_LEVELS)}
        held = Counter(
            (depth, _path(one), _holder(one, depth)) for depth in depths for one in items
        )
        for (depth, path, _), count in held.items():
            self._fullest[depth, path] = max(count, self._fullest.get((depth, path), 0))

    def accounts_for(self, item: OdmItem) -> bool:
        path, keys = _path(item), (item.event_repeat or "", item.group_repeat or "")
        return _take(self._rows.get(path, {}), keys) or any(
            _take(self._share(depth, path), keys) for depth in range(1, len(path))
        )

    def _share(self, depth: int, path: _Path) -> dict[_Keys, int]:
        """Return how many more times the refusals at this depth can answer for this item."""
        if (depth, path) not in self._shares:
            refusals = self._rows.get(path[:depth], {})
            self._shares[depth, path] = {
                keys: count * self._fullest[depth, path] for keys, count in refusals.items()
            }
        return self._shares[depth, path]


def _take(counts: dict[_Keys, int], keys: _Keys) -> bool:
    """Use up a row that has these keys or else may have, and return whether there was one."""
    alike = (its for its in counts if all(map(_may_be_same, its, keys)))
    if not (logged := keys if keys in counts else next(alike, None)):
        return False
    counts[logged] -= 1
    if not counts[logged]:
        del counts[logged]
    return True


def _path(item: OdmItem) -> _Path:
    return _owner(item), item.event, item.form, item.group, item.item


def _holder(item: OdmItem, depth: int) -> tuple[str | None, ...]:
    """Tell apart the repeats that hold an item, down to the level of a path of this length."""
    event, _, group = item._parents[2:]
    visit = item.event_repeat or event.get(SERIAL)
    row = item.group_repeat or group.get(SERIAL)
    return (None, visit, None, row)[:depth]


def _owner(item: OdmItem) -> str:
    return item.subject or f"ID {item.participant_id}"


def _may_be_same(first: str, second: str) -> bool:
    return first == second or not first or not second
