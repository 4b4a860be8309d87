"""What an import sent, compared with what its log mentions."""

from collections.abc import Callable, Iterable
from itertools import repeat, takewhile

from redcap_async.formats.base import parse
from redcap_async.formats.odm.items import OdmItem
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
    group answers for all that it holds.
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

    def accounts_for(self, item: OdmItem) -> bool:
        path = (_owner(item), item.event, item.form, item.group, item.item)
        keys = item.event_repeat or "", item.group_repeat or ""
        if logged := self._match(path, keys):
            counts = self._rows[path]
            counts[logged] -= 1
            if not counts[logged]:
                del counts[logged]
            return True
        return any(self._match(path[:depth], keys) for depth in range(1, len(path)))

    def _match(self, path: _Path, keys: _Keys) -> _Keys | None:
        logged = self._rows.get(path, {})
        if keys in logged:
            return keys
        return next((its for its in logged if all(map(_may_be_same, its, keys))), None)


def _owner(item: OdmItem) -> str:
    return item.subject or f"ID {item.participant_id}"


def _may_be_same(first: str, second: str) -> bool:
    return first == second or not first or not second
