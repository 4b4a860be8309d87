"""How an import ended: its report, and the message if it did not finish."""

from collections.abc import Iterable
from dataclasses import dataclass

from redcap_async.errors import ApiError, ImportIncompleteError, RedcapError, some
from redcap_async.formats.key_columns import ROW_KEYS, record_key
from redcap_async.imports.ledger import InvalidDataError, Ledger, State
from redcap_async.imports.reading.intake import SourceChangedError
from redcap_async.reports import Change, ImportReport, Rejection
from redcap_async.transport import telemetry

_SHOWN_REJECTIONS = 5


@dataclass(frozen=True, kw_only=True, repr=False)
class Ending:
    """What a report needs beside the ledger."""

    candidates: dict[str, list[str]]
    mismatched: list[Change]
    ignored_columns: list[str]
    is_background: bool
    is_resumable: bool
    checks_stored_values: bool
    """Whether a cell can be rejected though REDCap already holds the same."""


def report_or_raise(ledger: Ledger, ending: Ending) -> ImportReport:
    """Return the report only if the ledger balances."""
    failure = ledger.failure
    if failure and not _needs_a_report(ledger):
        raise failure
    report = _report(ledger, ending)
    telemetry.count_records("import", report.count, ledger.rows)
    if not failure and not ending.mismatched and ledger.balances:
        return report
    cause = None if isinstance(failure, InvalidDataError) else failure
    message = _summary(
        report,
        cause or ledger.why_unknown,
        resumable=ending.is_resumable,
        would_double=ledger.would_double,
    )
    if ending.checks_stored_values and not ledger.has_fatal_problem and _rejects_a_value(report):
        message += "\nIf REDCap already holds such a value, only_changed=True leaves it alone."
    error = ImportIncompleteError(message, report=report)
    is_about_data = isinstance(failure, InvalidDataError) or type(failure) is ApiError
    error._skipping_helps = is_about_data and ledger.has_sound_rows_left
    raise error from cause


def by_row(rejections: Iterable[Rejection]) -> list[Rejection]:
    return sorted(rejections, key=lambda rejection: rejection.row or 0)


def _rejects_a_value(report: ImportReport) -> bool:
    return any(r.value not in ("", r.record) and r.field not in ROW_KEYS for r in report.rejected)


def _needs_a_report(ledger: Ledger) -> bool:
    """Where nothing has happened to any row, the failure says it all. Ctrl-C is never wrapped."""
    if not isinstance(ledger.failure, Exception):
        return False
    if isinstance(ledger.failure, SourceChangedError) or ledger.has_sent or ledger.rejections:
        return True
    return ledger.has_any(State.SAVED) or ledger.has_any(State.UNKNOWN)


def _report(ledger: Ledger, ending: Ending) -> ImportReport:
    outcomes = ledger.outcomes()
    done = list(dict.fromkeys(ledger.new_id(record) or record for record in outcomes.saved))
    auto_ids = dict(ledger.new_ids)
    if auto_ids:  # Every spelling of a record's id is listed.
        begun = (*outcomes.saved, *outcomes.partial, *outcomes.unknown)
        auto_ids |= {record: new for record in begun if (new := ledger.new_id(record))}
    return ImportReport(
        ids=[] if ending.is_background else done,
        submitted=done if ending.is_background else [],
        auto_ids=auto_ids,
        rejected=by_row(ledger.rejections),
        unknown=outcomes.unknown,
        partial=outcomes.partial,
        unchanged=outcomes.unchanged,
        ignored_columns=ending.ignored_columns,
        candidates=ending.candidates,
        mismatched=ending.mismatched,
    )


def _summary(
    report: ImportReport, cause: BaseException | None, *, resumable: bool, would_double: bool
) -> str:
    counts = {
        "unchanged": len(report.unchanged),
        "submitted": len(report.submitted),
        "partly saved": len(report.partial),
        "unknown": len(report.unknown),
        "rejected": len({record_key(rejection.record) for rejection in report.rejected}),
    }
    others = "".join(f", {count} {name}" for name, count in counts.items() if count)
    lines = [f"The import is incomplete: {report.count} records saved{others}."]
    if cause and not (type(cause) is ApiError and report.rejected):
        lines.append(
            str(cause) if isinstance(cause, RedcapError) else f"{type(cause).__name__} stopped it."
        )
    if report.unknown:
        lines.append("Look for those in report.unknown in the project before sending them again.")
    if any(report.candidates.values()):
        lines.append("report.candidates lists the records that have appeared with the same values.")
    if report.mismatched:
        fields = some(list(dict.fromkeys(change.field for change in report.mismatched)))
        lines.append(
            f"REDCap does not hold {len(report.mismatched)} cell(s) as sent, in {fields}. "
            "report.mismatched lists them. Unless someone has just edited those, try concurrency=1."
        )
    elif resumable:
        lines.append("The same call resumes. Rows that are not yet saved may be corrected first.")
    elif would_double:
        lines.append(
            "Importing the same source again would double what is saved. Import only the other "
            "rows, and use a checkpoint next time."
        )
    distinct: dict[tuple[str, str], Rejection] = {}
    for rejection in report.rejected:
        distinct.setdefault((rejection.field, rejection.message), rejection)
    for rejection in list(distinct.values())[:_SHOWN_REJECTIONS]:
        place = filter(None, (f"Row {rejection.row}" if rejection.row else "", rejection.field))
        lines.append(f"{', '.join(place) or 'REDCap'}: {rejection.message}")
    if len(report.rejected) > 1:
        lines.append(f"report.rejected has all {len(report.rejected)} problems.")
    return "\n".join(lines)
