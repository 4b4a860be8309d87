"""What the benchmark's server answers: prepared replies for the study that a token names."""

import csv
import functools
import io
import re
from datetime import datetime
from urllib.parse import unquote_to_bytes

import orjson

from benchmarks import study
from benchmarks.study import Study

_REFUSAL = b'{"error":"You cannot export this for classic projects"}'


class Replay:
    """Owns what was imported, and which records count as edited. It parses as little as it can."""

    def __init__(self, folder):
        self._folder = folder
        self._received = []
        self._edited = range(0)

    def answer(self, form):
        """Return the body, and how many cells of work it is."""
        project, content = Study.of(form["token"]), form["content"]
        if content == "record" and "data" in form:
            body, records = self._import(form)
            return body, records * project.columns
        if content == "record":
            return self._export(project, form)
        return self._other(project, content, form), 0

    def _other(self, project, content, form):
        match content:
            case "metadata":
                return orjson.dumps(project.metadata())
            case "project":
                flags = {"is_longitudinal": 0, "has_repeating_instruments_or_events": 0}
                return orjson.dumps({"project_id": project.number, **flags})
            case "project_xml":
                return f'<ODM CreationDateTime="{datetime.now():%Y-%m-%dT%H:%M:%S}"></ODM>'.encode()
            case "dag" | "fileRepository":
                return b"[]"
            case "file":
                return study.scan(form["record"])
            # The rest are the benchmark's own.
            case "edit" | "undo":  # One record in a hundred gets the next one's values.
                self._edited = range(100, project.records + 1, 100) if content == "edit" else ()
            case "forget":
                self._received = []
            case "received" | "received_numbers":
                spell = dict if content == "received" else study.without_point_zero
                rows = (spell(row) for body in self._received for row in _rows_in(*body))
                return study.stored_digest(rows).encode()
            case _:
                return _REFUSAL
        return b""

    def _import(self, form):
        data = form["data"]
        self._received.append((form["format"], data))
        if form["returnContent"] == "count":
            mark = rb"record_id" if form["format"] == "json" else rb"%0A\d+%2C"
            count = len(re.findall(mark, data))
            return b'{"count":%d}' % count, count
        ids = re.findall(rb'(?:\n|\{"record_id":)("\d+")', data)
        return b"[%s]" % b",".join(ids), len(ids)

    def _export(self, project, form):
        ids = list(map(int, _listed(form, "records"))) or range(1, project.records + 1)
        fields = () if _listed(form, "forms") else tuple(_listed(form, "fields"))
        if fields == ("record_id",):
            listed = self._edited if "dateRangeBegin" in form else ids
            return b"[%s]" % b",".join([b'{"record_id":"%d"}' % n for n in listed]), len(ids)
        if form.get("type") == "eav":  # A file's value is its document's number.
            cells = [(n, "record_id") for n in ids] + [
                (n, "scan") for n in ids if n <= project.files
            ]
            rows = [{"record": str(n), "field_name": name, "value": str(n)} for n, name in cells]
            return orjson.dumps(rows), len(rows)
        if len(fields) > project.columns // 2:  # PyCap names them all.
            fields = ()
        header, tails, width = _prepared(project.distinct, self._folder, fields, form["format"])
        start = b"%d" if header else b'{"record_id":"%d"'
        rows = [start % n + tails[(n - (n not in self._edited)) % len(tails)] for n in ids]
        body = header + b"".join(rows) if header else b"[%s]" % b",".join(rows)
        return body, len(ids) * width


@functools.cache
def _prepared(project, folder, fields, kind):
    """Return any header, each row from the comma after its id, and the number of columns."""
    rows = list(map(orjson.loads, project.lines(folder)))
    if fields:
        rows = [
            {name: row[name] for name in row if name.partition("___")[0] in fields} for row in rows
        ]
    if kind == "csv":
        header, *encoded = map(_csv_line, [rows[0], *map(dict.values, rows)])
    else:
        header, encoded = b"", map(orjson.dumps, rows)
    return header, [line[line.index(b",") :] for line in encoded], len(rows[0])


def _csv_line(cells):
    """As PHP writes it, which also quotes a cell that has a space."""
    quoted = ('"{}"'.format(c.replace('"', '""')) if re.search('[ ,"\n]', c) else c for c in cells)
    return (",".join(quoted) + "\n").encode()


def _listed(form, name):
    if name in form:
        return form[name].split(",")
    return [value for key, value in form.items() if key.startswith(f"{name}[")]


def _rows_in(kind, data):
    if not data.startswith((b"[", b"record_id,")):
        data = unquote_to_bytes(data.replace(b"+", b" "))
    if kind == "json":
        return orjson.loads(data)
    return csv.DictReader(io.StringIO(data.decode(), newline=""))
