"""One batch as a request, and the reading of its answer."""

from collections.abc import Callable
from functools import partial

from anyio import to_thread

from redcap_async.errors import ApiError
from redcap_async.imports.entries import Encoder
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.sending import receipts
from redcap_async.imports.sending.batcher import Batch, Entry
from redcap_async.transport.api import Call, refuse_empty
from redcap_async.transport.reply import Reply


class ImportRequest:
    def __init__(
        self,
        batch: Batch,
        encoder: Encoder,
        options: ImportOptions,
        new_id: Callable[[str], str | None],
    ) -> None:
        self.batch = batch
        self.encoder = encoder
        self.auto = options.auto_number and not new_id(batch[0].record)
        self.options = options
        self.names: dict[str, str] = {}
        """Each id in the source, to the id that it is sent under."""
        first: dict[str, str] = {}
        for record in dict.fromkeys(entry.record for entry in batch):
            # Auto-numbering could make two records of two spellings.
            own = first.setdefault(record.lower(), record) if self.auto else record
            self.names[record] = new_id(record) or own

    def would_double(self, entry: Entry) -> bool:
        return self.auto or self.options.background or entry.new_instance

    @property
    def is_repeatable(self) -> bool:
        return not any(map(self.would_double, self.batch))

    async def call(self) -> Call:
        if isinstance(self.batch[0].data, bytes):
            return self.json_call()
        # A cut JSON body certainly saved nothing, which spares such rows an unknown outcome.
        encode = partial(self._encoded, may_be_csv=self.is_repeatable)
        return self._call(*await to_thread.run_sync(encode))

    def json_call(self) -> Call:
        return self._call(*self._encoded(may_be_csv=False))

    def _call(self, kind: str, data: bytes) -> Call:
        options = self.options
        params = {
            "content": "record",
            "format": kind,
            "csvDelimiter": "," if kind == "csv" else None,
            "type": "eav" if options.eav else "flat",
            "overwriteBehavior": "overwrite" if options.overwrite else "normal",
            "forceAutoNumber": "true" if self.auto else "false",
            "backgroundProcess": options.background,
            "dateFormat": options.date_format,
            "returnContent": "auto_ids" if self.auto else "ids",
            "data": data,
        }
        return Call(params, self.is_repeatable, writes=True)

    def _encoded(self, *, may_be_csv: bool) -> tuple[str, bytes]:
        encoder, names = self.encoder, self.names
        is_renamed = list(names) != list(names.values())
        if may_be_csv and not is_renamed and (data := encoder.as_csv(self.batch)):
            return "csv", data
        rows = encoder.as_json(self.batch)
        if is_renamed:
            rows = [
                encoder.renamed(r, names[e.record]) for e, r in zip(self.batch, rows, strict=True)
            ]
        return "json", b"[%s]" % b",".join(rows)

    async def read(self, reply: Reply) -> dict[str, str]:
        """Each id in the source that the answer vouches for, to the id that it is saved under."""
        refuse_empty(reply)
        answer = await reply.json()
        if self.options.background and isinstance(answer, dict) and "success" in answer:
            if str(answer["success"]).lower() not in ("true", "1"):
                raise ApiError("REDCap would not start the background import.", status=501)
            return {record: record for record in self.names}
        saved = receipts.confirmed(answer, list(self.names.values()), auto=self.auto)
        return {record: saved[name] for record, name in self.names.items() if name in saved}
