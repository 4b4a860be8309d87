"""A write of a few rows, which may share its request with other callers'."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from redcap_async.files.readers.source import Source
from redcap_async.formats.key_columns import ROW_KEYS
from redcap_async.imports.entries import Encoder
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.sending import refusals
from redcap_async.imports.sending.batcher import records_of, size_of
from redcap_async.imports.sending.request import ImportRequest
from redcap_async.session import merging
from redcap_async.session.write_order import Writer
from redcap_async.transport.api import Api, Call
from redcap_async.transport.reply import Reply
from redcap_async.transport.verdict import Cause, Failure

_MOST_BYTES = 2**19


def is_small(source: Source, options: ImportOptions) -> bool:
    rows = source.listed
    if rows is None or len(rows) > min(merging.MOST_RECORDS, options.batch_size or len(rows)):
        return False
    return sum(len(row) for row in rows if hasattr(row, "__len__")) <= merging.MOST_CELLS


@dataclass(frozen=True, repr=False)
class _Write:
    request: ImportRequest
    writer: Writer
    on_send: Callable[[], None]


async def send_small(
    api: Api,
    request: ImportRequest,
    writer: Writer,
    *,
    on_send: Callable[[], None],
    earlier: Sequence[Cause],
) -> dict[str, str] | Failure:
    """For rows that are harmless to send twice."""
    batch, options = request.batch, request.options
    # A server may fill in the keys that only some rows of a request have.
    shapes = frozenset(
        frozenset(row if options.overwrite else row.keys() & set(ROW_KEYS))
        for row in request.encoder.rows(batch)
    )
    key = options.eav, options.overwrite, options.date_format, request.encoder.id_field, shapes
    share = max(
        len(batch) / min(merging.MOST_RECORDS, options.batch_size or merging.MOST_RECORDS),
        sum(entry.cells for entry in batch) / merging.MOST_CELLS,
        size_of(batch) / _MOST_BYTES,
    )
    writes, item = _Writes(api, request.encoder, options), _Write(request, writer, on_send)
    return await merging.send_merged(api, key, writes, item, share=share, earlier=earlier)


class _Writes:
    """The carrier of writes with the same options. The write order keeps their records apart."""

    def __init__(self, api: Api, encoder: Encoder, options: ImportOptions) -> None:
        self._api = api
        self._encoder = encoder
        self._options = options
        self._holds: dict[int, Writer] = {}

    def may_merge(self) -> bool:
        return self._api.standing.sees_ids is not False

    def call(self, items: list[_Write]) -> Call:
        return self._joined(items).json_call()

    async def read(self, items: list[_Write], reply: Reply) -> list[dict[str, str]]:
        saved = await self._joined(items).read(reply)
        return [{r: saved[r] for r in item.request.names if r in saved} for item in items]

    def leaving(self, items: list[_Write]) -> None:
        # A caller that is cancelled cannot take its rows back, so they are held until the end.
        hold = self._holds[id(items[0])] = items[0].writer.twin(self._api)
        for item in items:
            hold.holds(records_of(item.request.batch))
            item.on_send()

    def ended(self, items: list[_Write], failure: Failure | None) -> Sequence[int]:
        if items and (hold := self._holds.pop(id(items[0]), None)):
            hold.close()
        if not failure or failure.cause is not Cause.REFUSED:
            return ()
        named = refusals.records_named(str(failure.error))
        return [i for i, item in enumerate(items) if named & records_of(item.request.batch).keys()]

    def _joined(self, items: list[_Write]) -> ImportRequest:
        batch = [entry for item in items for entry in item.request.batch]
        return ImportRequest(batch, self._encoder, self._options, lambda record: None)
