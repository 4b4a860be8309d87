"""Instruments as a plain PDF of labels and values. It does not look like REDCap's."""

import re
from collections.abc import Iterator
from dataclasses import replace

from redcap_async.testing.redcap.context import Context, Methods, number
from redcap_async.testing.redcap.exports import Export
from redcap_async.testing.redcap.files import file_answer
from redcap_async.testing.redcap.form import File, Form
from redcap_async.testing.server import Answer

_LINES_A_PAGE = 50


def export_pdf(ctx: Context) -> Answer:
    lines = [ctx.project.info["project_title"], *_lines(ctx)]
    ctx.manage("Download data entry forms as PDF")
    return file_answer(File("instruments.pdf", "application/pdf", _pdf(lines)))


def _lines(ctx: Context) -> Iterator[str]:
    form, chosen = ctx.form, {"rawOrLabel": "label"}
    everything = "allRecords" in form.values
    if not everything:
        chosen |= {"forms": form.get("instrument"), "events": form.get("event")}
    named = {"records": [ctx.record().name]} if form.get("record") and not everything else {}
    export = Export(replace(ctx, form=Form(chosen, named), drop_dice=None))
    if not everything and not named:
        yield from (f"{export.label_of(column.name)}: ____" for column in export.columns)
        return
    instance = 0 if everything else number(form.get("repeat_instance", "0"))
    for record, key in export.rows:
        if instance in (0, key.instance or 1):
            for name, value in export.flat(record, key).items():
                if value or not form.flag("compactDisplay"):
                    yield f"{export.label_of(name)}: {value}"


def _pdf(lines: list[str]) -> bytes:
    pages = [lines[start : start + _LINES_A_PAGE] for start in range(0, len(lines), _LINES_A_PAGE)]
    kids = " ".join(f"{4 + 2 * index} 0 R" for index in range(len(pages)))
    objects = [
        "<< /Type /Catalog /Pages 2 0 R >>",
        f"<< /Type /Pages /Kids [{kids}] /Count {len(pages)} /MediaBox [0 0 612 792] >>",
        "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>",
    ]
    for page in pages:
        escaped = (re.sub(r"[\\()]", r"\\\g<0>", " ".join(line.split())) for line in page)
        text = "BT /F1 10 Tf 14 TL 50 760 Td " + " ".join(f"({line})'" for line in escaped) + " ET"
        resources = "/Resources << /Font << /F1 3 0 R >> >>"
        objects.append(
            f"<< /Type /Page /Parent 2 0 R {resources} /Contents {len(objects) + 2} 0 R >>"
        )
        objects.append(f"<< /Length {len(text)} >>\nstream\n{text}\nendstream")
    body, table = "%PDF-1.4\n", f"xref\n0 {len(objects) + 1}\n0000000000 65535 f \n"
    for index, content in enumerate(objects, 1):
        table += f"{len(body):010} 00000 n \n"
        body += f"{index} 0 obj\n{content}\nendobj\n"
    trailer = (
        f"trailer\n<< /Size {len(objects) + 1} /Root 1 0 R >>\nstartxref\n{len(body)}\n%%EOF\n"
    )
    return (body + table + trailer).encode("cp1252", "replace")  # one byte for each character


METHODS: Methods = {("pdf", "export"): (export_pdf, "api_export")}
