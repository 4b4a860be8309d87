"""One batch as a request, and the reading of its answer."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from redcap_async.errors import ApiError
from redcap_async.imports.entries import Batch, Entry, by_block, json_of
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.sending import receipts
from redcap_async.transport.api import Call
from redcap_async.transport.reply import Reply
from redcap_async.transport.tasks import in_thread


class Receipt(NamedTuple):
    """What an answer vouches for, by the ids of the source."""

    records: set[str]
    new_ids: Mapping[str, str]
    """The ids that REDCap gave to them in this request, if it gave any."""


class ImportRequest:
    """A batch, with the ids that its records are sent under. It is CSV only if that is exact."""

    def __init__(
        self, batch: Batch, options: ImportOptions, names: Mapping[str, str] | None = None
    ) -> None:
        self.batch = batch
        self.options = options
        self.names = names or {entry.record: entry.record for entry in batch}
        """Each id in the source, to the id that it is sent under."""

    def would_double(self, entry: Entry) -> bool:
        """Whether the row would be saved twice if it were sent twice."""
        return self.options.background or entry.new_instance

    @property
    def is_repeatable(self) -> bool:
        return not any(map(self.would_double, self.batch))

    async def call(self) -> Call:
        if self.batch[0].block.is_encoded:
            return self.json_call()
        return await in_thread(lambda: self._csv_call() or self.json_call())

    def json_call(self) -> Call:
        rows = json_of(self.batch)
        if self._is_renamed:
            pairs = zip(self.batch, rows, strict=True)
            rows = [e.block.wire.renamed(data, self.names[e.record]) for e, data in pairs]
        return self._call("json", b"[%s]" % b",".join(rows))

    async def read(self, reply: Reply) -> Receipt:
        reply.refuse_if_empty()
        answer = await reply.json()
        if not (self.options.background and isinstance(answer, dict) and "success" in answer):
            return self._receipt(answer)
        if str(answer["success"]).lower() not in ("true", "1"):
            raise ApiError("REDCap would not start the background import.", status=501)
        return Receipt(set(self.names), {})

    def _receipt(self, answer: Any) -> Receipt:
        saved = receipts.saved_ids(answer, self.names.values())
        return Receipt({record for record, name in self.names.items() if name in saved}, {})

    def _id_params(self) -> dict[str, str]:
        return {"forceAutoNumber": "false", "returnContent": "ids"}

    @property
    def _is_renamed(self) -> bool:
        return list(self.names) != list(self.names.values())

    def _csv_call(self) -> Call | None:
        # A cut JSON body certainly saved nothing, which spares rows that would double an unknown
        # outcome.
        if self._is_renamed or not self.is_repeatable:
            return None
        tables = [block.table(indexes) for block, indexes in by_block(self.batch)]
        if any(table is None for table in tables):
            return None
        from redcap_async.imports.reading.arrow_block import exact_csv

        data = exact_csv(tables, self.batch[0].block.wire)
        return self._call("csv", data) if data else None

    def _call(self, kind: str, data: bytes) -> Call:
        options = self.options
        params = {
            "content": "record",
            "format": kind,
            "csvDelimiter": "," if kind == "csv" else None,
            "type": "eav" if options.eav else "flat",
            "overwriteBehavior": "overwrite" if options.overwrite else "normal",
            "backgroundProcess": options.background,
            "dateFormat": options.date_format,
            **self._id_params(),
            "data": data,
        }
        return Call(params, self.is_repeatable, writes=True)
