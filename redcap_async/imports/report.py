"""The message of an import that did not finish."""

from redcap_async.errors import ApiError, RedcapError, some
from redcap_async.reports import ImportReport, Rejection

_SHOWN_REJECTIONS = 5


def summary(
    report: ImportReport, cause: BaseException | None, *, resumable: bool, would_double: bool
) -> str:
    counts = {
        "unchanged": len(report.unchanged),
        "submitted": len(report.submitted),
        "partly saved": len(report.partial),
        "unknown": len(report.unknown),
        "rejected": len({rejection.record.lower() for rejection in report.rejected}),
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
