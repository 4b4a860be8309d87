"""The three calls that read a source. Each reads the design, and runs what `Assembly` makes."""

from contextlib import ExitStack, closing, suppress
from pathlib import Path

from redcap_async.bulk.progress import Meter
from redcap_async.errors import (
    ImportIncompleteError,
    PermissionDeniedError,
    RedcapError,
)
from redcap_async.files.readers.source import Source
from redcap_async.imports.assembly import Assembly
from redcap_async.imports.first_round import Known, first_round
from redcap_async.imports.ledger import Ledger
from redcap_async.imports.loop import Reader, SoundOnly, Stage, pump
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading.intake import Intake
from redcap_async.imports.reading.readers import OldDesignError
from redcap_async.imports.report import by_row
from redcap_async.imports.sending.post import is_small
from redcap_async.reports import ImportPreview, ImportReport, ProgressCallback
from redcap_async.session.api import SessionApi
from redcap_async.session.write_order import WritePlace
from redcap_async.transport.api import is_refusal


async def validate(api: SessionApi, source: Source, options: ImportOptions) -> ImportReport:
    known = await first_round(api, api.recall(), source, options)
    if not known.design.dictionary:  # An empty list of problems would pass for a valid source.
        raise PermissionDeniedError(
            "This token cannot read the data dictionary, so nothing can be validated. "
            "Ask for the API Export right.",
            status=403,
        )
    intake, reader, stage, ledger = Assembly(api, source, known, options, Meter(None)).validation()
    await _look(intake, reader, stage, ledger)
    return ImportReport(rejected=by_row(ledger.rejections), ignored_columns=intake.ignored_columns)


async def preview(
    api: SessionApi, source: Source, options: ImportOptions, progress: ProgressCallback | None
) -> ImportPreview:
    meter = Meter(progress)
    api = meter.watch(api, bulk=not is_small(source, options))
    known = await first_round(api, api.recall(), source, options)
    intake, reader, stage, ledger = Assembly(api, source, known, options, meter).preview()
    meter.show()
    await _look(intake, reader, stage, ledger)
    return stage.result(intake.ignored_columns)


async def run_import(
    api: SessionApi,
    source: Source,
    options: ImportOptions,
    checkpoint: Path | None,
    progress: ProgressCallback | None,
) -> ImportReport:
    """A small import may use a remembered design. If that objects, it runs on a fresh one."""
    small, is_list, meter = is_small(source, options), source.listed is not None, Meter(progress)
    may_remember = small and not (options.compares or options.labels or checkpoint)
    # Later writes wait for a list's design, so that must not queue behind bulk work.
    recall = meter.watch(api, bulk=not is_list).recall(may_remember=may_remember)
    api = meter.watch(api, bulk=not small)
    place = WritePlace(api.write_order, api.facts.project, is_list=is_list, may_repeat=small)

    async def attempt(known: Known, *, is_fresh: bool) -> ImportReport:
        with ExitStack() as stack:
            job = await Assembly(api, source, known, options, meter).import_job(
                place, checkpoint, stack, design_is_fresh=is_fresh
            )
            meter.show()  # Checking a big file takes a while.
            return await job.run()

    with closing(place):
        known = await first_round(api, recall, source, options)
        place.project = api.facts.project = known.design.project_id or None
        try:
            return await attempt(known, is_fresh=recall.is_fresh)
        except OldDesignError:
            fresh = await first_round(api, recall.afresh(), source, options)
        except ImportIncompleteError as error:
            if recall.is_fresh or not _is_plain_refusal(error):
                raise
            fresh = known
            with suppress(RedcapError):  # The refusal then stands on its own.
                fresh = await first_round(api, recall.afresh(), source, options)
            if fresh.design.checks_like(known.design):
                raise
        return await attempt(fresh, is_fresh=True)


async def _look(intake: Intake, reader: Reader, stage: Stage, ledger: Ledger) -> None:
    """Run a job that writes nothing, and so has no partial result to report."""
    await pump(reader, SoundOnly(stage, ledger), ledger)
    if ledger.failure:
        raise ledger.failure
    intake.warn_of_oddities()


def _is_plain_refusal(error: ImportIncompleteError) -> bool:
    """Whether the server said no, and nothing was saved."""
    report, cause = error.report, error.__cause__
    has_acted = report.ids or report.submitted or report.partial or report.unknown
    return not has_acted and isinstance(cause, RedcapError) and is_refusal(cause)
