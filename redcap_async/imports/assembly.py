"""Before an import runs: its design, its place among other writes, and its checkpoint."""

import hashlib
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from anyio import to_thread

from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.design import Design
from redcap_async.errors import (
    ImportIncompleteError,
    InputError,
    PermissionDeniedError,
    RedcapError,
)
from redcap_async.files.readers.source import Source
from redcap_async.imports.comparing.comparison import Comparison
from redcap_async.imports.comparing.read_back import ReadBack
from redcap_async.imports.ledger import by_row
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading.intake import Intake
from redcap_async.imports.resuming.checkpoint import Checkpoint
from redcap_async.imports.run import Import, OldDesignError
from redcap_async.imports.sending.merged import is_small
from redcap_async.reports import ImportReport, ProgressCallback
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import read_design, with_labels
from redcap_async.session.write_order import Writer
from redcap_async.transport.api import Api, is_refusal
from redcap_async.transport.spooling import spool


async def validate(api: Api, source: Source, options: ImportOptions) -> ImportReport:
    design = await design_for(Recall(api), source, options)
    if not design.dictionary:  # an empty list of problems would pass for a valid source
        raise PermissionDeniedError(
            "This token cannot read the data dictionary, so nothing can be validated. "
            "Ask for the API Export right.",
            status=403,
        )
    intake = Intake(api, source, design, options)
    if source.rereadable:
        await intake.survey(lambda records: None)
    else:
        async for _ in intake.chunks():
            pass
    intake.warn_of_doubts()
    rejected = by_row(intake.take_rejections())
    return ImportReport(rejected=rejected, ignored_columns=list(intake.normaliser.ignored))


async def run_import(
    api: Api,
    source: Source,
    options: ImportOptions,
    path: Path | None,
    progress: ProgressCallback | None,
) -> ImportReport:
    small = is_small(source, options)
    is_risky = (
        options.auto_number or options.labels or options.only_changed or options.read_back or path
    )
    meter = Meter(progress)
    # Later writes wait for a list's design, so that must not queue behind bulk work.
    recall = Recall(
        meter.watch(api, bulk=source.listed is None), may_remember=small and not is_risky
    )
    api = meter.watch(api, bulk=not small)

    async def attempt(design: Design, *, is_fresh: bool) -> ImportReport:
        intake = Intake(api, source, design, options)
        with ExitStack() as stack:
            checkpoint = None
            if path:
                checkpoint = stack.enter_context(
                    closing(Checkpoint(path, _identity(api, design, options)))
                )
                await _open(checkpoint, intake, design, options)
            read_back = None
            if options.read_back:
                read_back = ReadBack(Comparison(api, design, options), stack.enter_context(spool()))
            run = Import(
                api,
                design,
                intake,
                options,
                meter,
                checkpoint,
                writer,
                small=small,
                read_back=read_back,
            )
            return await run.run(is_fresh=is_fresh)

    with closing(Writer(api, holds_up=source.listed is not None, may_repeat=small)) as writer:
        design = await design_for(recall, source, options)
        writer.belongs_to(design.project_id)
        if options.auto_number:
            check_auto_numbering(design)
        try:
            return await attempt(design, is_fresh=recall.is_fresh)
        except OldDesignError:
            fresh = await design_for(recall.afresh(), source, options)
        except ImportIncompleteError as error:
            if recall.is_fresh or not _is_plain_refusal(error):
                raise
            fresh = design
            with suppress(RedcapError):  # the refusal stands on its own then
                fresh = await design_for(recall.afresh(), source, options)
            if fresh.checks_like(design):
                raise
        return await attempt(fresh, is_fresh=True)


def _is_plain_refusal(error: ImportIncompleteError) -> bool:
    """Whether the server said no, and nothing was saved."""
    report, cause = error.report, error.__cause__
    has_acted = report.ids or report.submitted or report.partial or report.unknown
    return not has_acted and isinstance(cause, RedcapError) and is_refusal(cause)


async def _open(
    checkpoint: Checkpoint, intake: Intake, design: Design, options: ImportOptions
) -> None:
    await to_thread.run_sync(checkpoint.open)
    if old := checkpoint.version_1:
        old.dictionary = design.dictionary
        if intake.source.rereadable:
            id_column = "record" if options.eav else intake.normaliser.id_field or None
            await to_thread.run_sync(old.verify, intake.source.original, id_column)
        intake.version_1 = old


async def design_for(recall: Recall, source: Source, options: ImportOptions) -> Design:
    compares = options.only_changed or options.read_back or options.auto_number
    in_full = options.validate or options.skip_invalid or source.is_xml or compares
    design = await read_design(recall, in_full=in_full)
    if options.labels and not design.dictionary:
        raise InputError(
            'raw_or_label="label" needs the API Export right, to read what the labels stand for. '
            "Ask for that right, or import codes."
        )
    return await with_labels(recall.api, design) if options.labels else design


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


def _identity(api: Api, design: Design, options: ImportOptions) -> dict[str, Any]:
    # A token is 128 random bits, so its hash gives nothing away.
    project = design.project_id or hashlib.sha256(str(api.token).encode()).hexdigest()[:16]
    return {
        "server": str(api.channel.url),
        "project": project,
        "overwrite": options.overwrite,
        "force_auto_number": options.auto_number,
        "record_type": "eav" if options.eav else "flat",
        "date_format": options.date_format,
        "background_process": options.background,
        "validate": options.validate,
    }
