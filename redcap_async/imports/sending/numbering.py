"""Who gives records their ids: the source, or REDCap.

Rows that REDCap numbers make a new record each time that they are saved. That changes how they
are queued, how they are sent and how they recover, and all three are decided here.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from redcap_async.dictionary.design import Design
from redcap_async.errors import InputError, RedcapError
from redcap_async.imports.comparing.comparison import Comparison
from redcap_async.imports.entries import Batch, Entry
from redcap_async.imports.ledger import Ledger, Witness
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.sending import receipts
from redcap_async.imports.sending.candidates import UnknownRecords
from redcap_async.imports.sending.request import ImportRequest, Receipt
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import next_record_name
from redcap_async.transport.log_lines import error_name, logger
from redcap_async.transport.verdict import Cause, Verdict

# All rows that REDCap numbers count as this one record, so they go one at a time. No id is blank.
_NUMBERED = ""


class Numbering(Witness):
    """Rows that keep the source's ids. The subclasses say what differs when REDCap gives them."""

    def __init__(self, options: ImportOptions, ledger: Ledger) -> None:
        self._options = options
        self._ledger = ledger

    def admit(self, batch: Batch) -> None:
        """Raise if this batch cannot follow the earlier ones."""

    def locks(self, batch: Batch) -> Counter[str]:
        """Return the keys that no other batch may be writing, each with its number of rows."""
        return Counter(entry.key for entry in batch)

    def parts(self, batch: Batch) -> list[Batch]:
        """Return the requests that the batch needs."""
        return [batch]

    async def request(self, batch: Batch) -> ImportRequest:
        return ImportRequest(batch, self._options)

    async def saved_nothing(self, request: ImportRequest, verdict: Verdict) -> bool:
        """Whether a request that failed is certain to have saved none of its rows."""
        return not verdict.may_have_acted

    def left_unknown(self, request: ImportRequest, batch: Batch) -> None:
        """Hear that these rows of the request may or may not be saved."""

    async def find_unknown(self) -> dict[str, list[str]]:
        """When all is sent, return each unknown id with the records that may be its own."""
        return {}


class _NumberedRequest(ImportRequest):
    """A request whose records REDCap numbers. Each record goes under one spelling of its id."""

    def __init__(self, batch: Batch, options: ImportOptions) -> None:
        first: dict[str, str] = {}
        names = {entry.record: first.setdefault(entry.key, entry.record) for entry in batch}
        super().__init__(batch, options, names)

    def would_double(self, entry: Entry) -> bool:
        return True

    def _id_params(self) -> dict[str, str]:
        return {"forceAutoNumber": "true", "returnContent": "auto_ids"}

    def _receipt(self, answer: Any) -> Receipt:
        given = receipts.given_ids(answer)
        new_ids = {record: given[name] for record, name in self.names.items() if name in given}
        return Receipt(set(new_ids), {} if self.options.background else new_ids)


class _OneAtATime(Numbering):
    """What both kinds of auto-numbering share: two such requests at once can race for an id."""

    def locks(self, batch: Batch) -> Counter[str]:
        return Counter([_NUMBERED])


class AutoIds(_OneAtATime):
    """REDCap numbers each record's first rows, and its later rows go under the id that it gave.

    Rows are sent again only if they are certain not to be saved. Others stay unknown, and are
    looked for in the project at the end.
    """

    def __init__(
        self, api: SessionApi, design: Design, options: ImportOptions, ledger: Ledger
    ) -> None:
        super().__init__(options, ledger)
        self._api = api
        self._design = design
        self._unknown = UnknownRecords()
        self._next_id: str | None = None
        """The id that REDCap gives next. It is None until asked for, and blank if unknown."""
        self._next_id_as_sent: str | None = None
        """What that was when the latest request left."""

    def parts(self, batch: Batch) -> list[Batch]:
        numbered = [entry for entry in batch if self._ledger.new_id(entry.record)]
        others = [entry for entry in batch if not self._ledger.new_id(entry.record)]
        return [part for part in (numbered, others) if part]

    async def request(self, batch: Batch) -> ImportRequest:
        if names := {e.record: new for e in batch if (new := self._ledger.new_id(e.record))}:
            return ImportRequest(batch, self._options, names)
        if self._next_id is None:
            self._next_id = await self._ask_for_next_id()
        self._next_id_as_sent = self._next_id or None
        return _NumberedRequest(batch, self._options)

    async def saved_nothing(self, request: ImportRequest, verdict: Verdict) -> bool:
        if not verdict.may_have_acted:
            return True
        # Once PHP has died nothing is still running, so the next id shows whether it saved any.
        # After a timeout it shows nothing, since the rows may yet be saved.
        has_died = verdict.cause in (Cause.TOO_BIG, Cause.EMPTY)
        if has_died and self._next_id and isinstance(request, _NumberedRequest):
            return await self._ask_for_next_id() == self._next_id
        return False

    def left_unknown(self, request: ImportRequest, batch: Batch) -> None:
        if isinstance(request, _NumberedRequest):
            self._unknown.add(batch, since=self._next_id_as_sent)
            self._next_id = None

    async def saved(self, batch: Batch, new_ids: Mapping[str, str]) -> None:
        if new_ids and self._next_id:
            self._next_id = id_after(new_ids.values())

    async def recalled(self, saved: Batch, unknown: Batch) -> None:
        self._unknown.add([e for e in unknown if not self._ledger.new_id(e.record)], since=None)

    async def find_unknown(self) -> dict[str, list[str]]:
        """A record that is proved to be one of them is saved after all, and is not returned."""
        ledger = self._ledger
        if not self._unknown or not isinstance(ledger.failure, Exception | None):
            return {}
        try:
            comparison = Comparison(self._api, self._design, self._options)
            matches = await self._unknown.search(comparison, ours=set(ledger.new_ids.values()))
        except RedcapError as error:
            logger.warning("Could not look for the unknown records, after %s", error_name(error))
            return {}
        candidates: dict[str, list[str]] = {}
        for match in matches:
            spellings = [entry.record for entry in match.entries]
            if match.is_proved:
                await ledger.saved(match.entries, dict.fromkeys(spellings, match.candidates[0]))
            else:
                candidates |= {record: list(match.candidates) for record in spellings}
        return candidates

    async def _ask_for_next_id(self) -> str:
        try:
            return await next_record_name(self._api)
        except RedcapError:
            return ""


class BackgroundAutoIds(_OneAtATime):
    """REDCap numbers the records later, and never says how. So each must go in one request."""

    def __init__(self, options: ImportOptions, ledger: Ledger) -> None:
        super().__init__(options, ledger)
        self._admitted: set[str] = set()

    def admit(self, batch: Batch) -> None:
        keys = {entry.key for entry in batch}
        if not keys.isdisjoint(self._admitted):
            raise InputError(
                "A background import never says which ids it gave, so a record's later rows would "
                "become another record. Such an import needs each record's rows next to each other."
            )
        self._admitted |= keys

    async def request(self, batch: Batch) -> ImportRequest:
        return _NumberedRequest(batch, self._options)

    async def saved(self, batch: Batch, new_ids: Mapping[str, str]) -> None:
        # If a record had to be split, its other rows would make another record.
        self._ledger.set_aside(batch)

    async def recalled(self, saved: Batch, unknown: Batch) -> None:
        self._admitted.update(entry.key for entry in saved)


def check_auto_numbering(design: Design) -> None:
    if design.auto_numbering is None:
        raise InputError(
            "force_auto_number needs the API Export right, to check that the project has "
            "auto-numbering on. Where it is off, REDCap overwrites the records with these ids."
        )
    if not design.auto_numbering:
        raise InputError(
            "The project has auto-numbering off, so REDCap would ignore force_auto_number and "
            "overwrite the records with these ids. Turn it on in Project Setup, or give real ids."
        )


def id_after(new_ids: Iterable[str]) -> str | None:
    """Return the id that REDCap gives after these. In a group, ids look like 223-7."""
    parts = [record.rpartition("-") for record in new_ids]
    if not all(number.isdecimal() for _, _, number in parts):
        return None
    group, hyphen, _ = parts[0]
    return f"{group}{hyphen}{max(int(number) for _, _, number in parts) + 1}"
