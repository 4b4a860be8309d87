"""What an import would change. Nothing is written."""

from contextlib import aclosing

from redcap_async.bulk.progress import Meter
from redcap_async.files.readers.source import Source
from redcap_async.imports.assembly import check_auto_numbering, design_for
from redcap_async.imports.comparing.comparison import Comparison, Groups
from redcap_async.imports.ledger import by_row, lowered
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading.intake import Intake
from redcap_async.imports.sending.batcher import Batch
from redcap_async.imports.sending.merged import is_small
from redcap_async.reports import ImportPreview, ProgressCallback, Rejection
from redcap_async.session.design_memory import Recall
from redcap_async.transport.api import Api
from redcap_async.transport.tasks import breathe


async def preview(
    api: Api, source: Source, options: ImportOptions, progress: ProgressCallback | None
) -> ImportPreview:
    meter = Meter(progress)
    api = meter.watch(api, bulk=not is_small(source, options))
    design = await design_for(Recall(api), source, options)
    if options.auto_number:
        check_auto_numbering(design)
    comparison, intake = Comparison(api, design, options), Intake(api, source, design, options)
    return await _Preview(intake, comparison, options, meter).run()


class _Preview:
    def __init__(
        self, intake: Intake, comparison: Comparison, options: ImportOptions, meter: Meter
    ) -> None:
        self._intake = intake
        self._comparison = comparison
        self._options = options
        self._meter = meter
        self._rejected: list[Rejection] = []
        self._bad: set[str] = set()
        self._new: dict[str, str] = {}
        self._old: dict[str, str] = {}
        """Both by id in lower case, to the source's first spelling."""

    async def run(self) -> ImportPreview:
        intake, groups = self._intake, Groups(self._options.batch_size)
        self._meter.show()
        if intake.source.rereadable:
            await intake.survey(lambda records: None)
            self._take_rejections()
        async with aclosing(intake.chunks()) as chunks:
            while not (intake.fatal and intake.surveyed) and (chunk := await anext(chunks, None)):
                entries = await intake.encoded(chunk, 0)
                self._take_rejections()
                for group in groups.add(e for e in entries if self._is_sound(e.record)):
                    await self._compare(group)
        for group in groups.add((), last=True):
            await self._compare(group)
        intake.warn_of_doubts()
        changed = [change for change in self._comparison.changes if self._is_sound(change.record)]
        differing = {change.record.lower() for change in changed} | self._comparison.uncompared
        self._meter.total = self._meter.done
        self._meter.show()
        return ImportPreview(
            new=list(filter(self._is_sound, self._new.values())),
            changed=changed,
            unchanged=[
                r for key, r in self._old.items() if key not in differing and self._is_sound(r)
            ],
            rejected=by_row(self._rejected),
            ignored_columns=list(intake.normaliser.ignored),
            unreadable_columns=list(self._comparison.unreadable),
        )

    def _take_rejections(self) -> None:
        found = self._intake.take_rejections()
        self._rejected += found
        self._bad.update(rejection.record.lower() for rejection in found)

    def _is_sound(self, record: str) -> bool:
        return not self._intake.fatal and record.lower() not in self._bad

    async def _compare(self, group: Batch) -> None:
        rows, stored = await self._intake.rows_of(group), {}
        if not self._options.auto_number:
            stored = (await self._comparison.fetch((e.record for e in group), rows)).records
        for count, (entry, row) in enumerate(zip(group, rows, strict=True)):
            key = lowered(entry.record)
            if record := stored.get(key):
                self._comparison.difference(entry.number, row, record)
            (self._old if record else self._new).setdefault(key, entry.record)
            if not count % 64:
                await breathe()
        self._meter.done = len(self._old) + len(self._new)
        self._meter.show()
