"""One attempt at a request: alone, or merged with other small imports."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import anyio

from redcap_async.errors import RedcapError
from redcap_async.files.readers.source import Source
from redcap_async.formats.key_columns import ROW_KEYS
from redcap_async.imports.entries import rows_of, size_of
from redcap_async.imports.ledger import Ledger
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.sending import refusals
from redcap_async.imports.sending.request import ImportRequest, Receipt
from redcap_async.session import merging
from redcap_async.session.api import SessionApi
from redcap_async.session.write_order import WritePlace
from redcap_async.transport.api import Call
from redcap_async.transport.reply import Reply
from redcap_async.transport.verdict import Cause, History, Verdict

_MOST_MERGED_BYTES = 2**19


class Posted(NamedTuple):
    """How an attempt ended."""

    answer: Receipt | Verdict
    made_unknown: list[int]
    """The positions that are unknown through this attempt alone."""


class Post(Protocol):
    """Makes one attempt. It tells the ledger after all waiting, and before the first byte."""

    async def __call__(self, request: ImportRequest, history: History) -> Posted: ...


class Alone:
    """Sends each request by itself. A batch that is stopped in the queue stays not sent."""

    def __init__(self, api: SessionApi, ledger: Ledger) -> None:
        self._api = api
        self._ledger = ledger
        self._encoding = anyio.Lock(fast_acquire=True)

    async def __call__(self, request: ImportRequest, history: History) -> Posted:
        ledger, batch = self._ledger, request.batch

        def unless_stopped() -> None:
            # A batch that has left keeps its retries, so that its outcome becomes known.
            if ledger.failure and not history.causes:
                raise RedcapError("Not sent, because the import has stopped.")

        async with self._encoding:  # Batches take turns, and so leave in the source's order.
            call = await request.call()
        ready = self._api.request(call)
        async with self._api.turn(call, unless_stopped) as turn:
            unless_stopped()
            made_unknown = await ledger.leaving(batch, list(filter(request.would_double, batch)))
            try:
                await anyio.lowlevel.checkpoint_if_cancelled()
            except BaseException:  # The call was cancelled while a checkpoint noted the batch.
                await ledger.take_back(made_unknown)
                raise
            return Posted(await turn.send(ready, request.read, history), made_unknown)


def is_small(source: Source, options: ImportOptions) -> bool:
    """Whether the source is a list that fits one merged request."""
    rows = source.listed
    if rows is None or len(rows) > min(merging.MOST_RECORDS, options.batch_size or len(rows)):
        return False
    return sum(len(row) for row in rows if hasattr(row, "__len__")) <= merging.MOST_CELLS


class Merged:
    """Lets a small import share its request with others, unless its rows could double."""

    def __init__(self, api: SessionApi, ledger: Ledger, place: WritePlace) -> None:
        self._api = api
        self._ledger = ledger
        self._place = place

    async def __call__(self, request: ImportRequest, history: History) -> Posted:
        api, batch, options = self._api, request.batch, request.options
        if not request.is_repeatable:
            return await Alone(api, self._ledger)(request, history)
        # A server may fill in the keys that only some rows of a request have.
        shapes = frozenset(
            frozenset(row if options.overwrite else row.keys() & set(ROW_KEYS))
            for row in rows_of(batch)
        )
        id_field = batch[0].block.wire.id_field
        kind = options.eav, options.overwrite, options.date_format, id_field, shapes
        share = max(
            len(batch) / min(merging.MOST_RECORDS, options.batch_size or merging.MOST_RECORDS),
            sum(entry.cells for entry in batch) / merging.MOST_CELLS,
            size_of(batch) / _MOST_MERGED_BYTES,
        )
        write = _Write(request, self._ledger, self._place)
        carrier = _Writes(api, options)
        answer = await api.lines.attempt(api, kind, carrier, write, share=share, history=history)
        return Posted(answer, write.made_unknown)


@dataclass(repr=False)
class _Write:
    """One import's part of a merged request."""

    request: ImportRequest
    ledger: Ledger
    place: WritePlace
    made_unknown: list[int] = field(default_factory=list)

    @property
    def keys(self) -> set[str]:
        return {entry.key for entry in self.request.batch}


class _Writes(merging.Carrier[_Write, Receipt]):
    """Carries writes that have the same options. The write order keeps their records apart."""

    def __init__(self, api: SessionApi, options: ImportOptions) -> None:
        self._api = api
        self._options = options

    def may_merge(self) -> bool:
        return self._api.facts.sees_ids is not False

    def call(self, items: list[_Write]) -> Call:
        return self._joined(items).json_call()

    async def read(self, items: list[_Write], reply: Reply) -> list[Receipt]:
        saved = (await self._joined(items).read(reply)).records
        return [Receipt(saved.intersection(item.request.names), {}) for item in items]

    def leaving(self, items: list[_Write]) -> None:
        for item in items:
            item.place.hold()  # A caller that is cancelled cannot take its rows back.
            item.made_unknown += item.ledger.leaving_now(item.request.batch)

    def ended(self, items: list[_Write]) -> None:
        for item in items:
            item.place.close()

    def blamed(self, items: list[_Write], verdict: Verdict) -> Collection[int]:
        if verdict.cause is not Cause.REFUSED:
            return ()
        named = refusals.records_named(str(verdict.error))
        return {index for index, item in enumerate(items) if named & item.keys}

    def _joined(self, items: list[_Write]) -> ImportRequest:
        batch = [entry for item in items for entry in item.request.batch]
        return ImportRequest(batch, self._options)
