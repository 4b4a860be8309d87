"""REDCap's three formats, in and out."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, ParseError
from xml.sax.saxutils import escape

from defusedxml.common import DefusedXmlException
from defusedxml.ElementTree import fromstring

from redcap_async.testing.server import Answer

XML_HEAD = '<?xml version="1.0" encoding="UTF-8" ?>\n'
_TYPES = {"json": "application/json", "csv": "text/csv", "xml": "text/xml"}
_NESTED = ("forms", "forms_export")
_NOT_IN_FORMAT = "The data is not in the specified format."


class RefusedError(Exception):
    """REDCap would answer with this error message and status."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


def not_modelled(what: str) -> RefusedError:
    return RefusedError(f"The sandbox does not model {what}.", 501)


def answer(text: str, kind: str, *, status: int = 200, cells: int = 0) -> Answer:
    content_type = f"{_TYPES.get(kind, 'text/xml')}; charset=utf-8"
    return Answer(text.encode(), status, content_type, cells=cells)


def error_text(message: str, kind: str) -> str:
    if kind == "json":
        return _json({"error": message})
    if kind == "csv":
        return f"ERROR: {message}"
    return f"{XML_HEAD}<hash><error>{_cdata(message)}</error></hash>"


def table_text(
    rows: Sequence[Mapping[str, Any]],
    kind: str,
    root: str = "items",
    *,
    delimiter: str = ",",
    header: Sequence[str] | None = None,
) -> str:
    if kind == "json":
        return _json(rows)
    if kind == "csv":
        names = list(dict.fromkeys(name for row in rows for name in row))
        lines = [[_flat(row.get(name)) for name in names] for row in rows]
        return csv_text([header or names, *lines], delimiter) if rows else "\n"
    if kind == "xml":
        return f"{XML_HEAD}<{root}>{''.join(_element('item', row) for row in rows)}</{root}>"
    raise not_modelled(f"the format {kind!r} for this method")


def object_text(row: Mapping[str, Any], kind: str) -> str:
    if kind == "json":
        return _json(row)
    return XML_HEAD + _element("item", row) if kind == "xml" else table_text([row], kind)


def csv_text(lines: Sequence[Sequence[str]], delimiter: str = ",") -> str:
    """As PHP's fputcsv quotes: for a space too."""
    needs_quotes = re.compile(rf'[{re.escape(delimiter)}"\r\n\t ]').search
    return "".join(
        delimiter.join(quoted(cell) if needs_quotes(cell) else cell for cell in line) + "\n"
        for line in lines
    )


def quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def read_table(data: str, kind: str, delimiter: str = ",") -> list[dict[str, Any]]:
    """Values are text, except that a user's or a role's form rights are dicts of text."""
    rows: Any
    try:
        if kind == "json":
            rows = json.loads(data, parse_float=str, parse_int=str)
        elif kind == "csv":
            csv.field_size_limit(max(csv.field_size_limit(), len(data)))
            text = io.StringIO(data.removeprefix("\ufeff"), newline="")
            rows = list(csv.DictReader(text, delimiter=delimiter, restval="", strict=True))
        elif kind == "xml":
            root = read_xml(data)
            rows = [_children(item) for item in ([root] if root.tag == "item" else root)]
        else:
            raise not_modelled(f"the format {kind!r} for this method")
    except (ValueError, csv.Error, RecursionError):
        raise RefusedError(_NOT_IN_FORMAT) from None
    rows = rows if isinstance(rows, list) else [rows]
    if not all(isinstance(row, dict) and None not in row for row in rows):
        raise RefusedError(_NOT_IN_FORMAT)
    return [{name: _value(name, value) for name, value in row.items()} for row in rows]


def read_xml(text: str) -> Element:
    """Without namespaces, and with the raw line breaks that REDCap writes in attributes."""

    def keep_breaks(match: re.Match[str]) -> str:
        if match[0].startswith("<"):
            return match[0]
        return re.sub(r"[\r\n\t]", lambda found: f"&#{ord(found[0])};", match[0])

    text = re.sub(r'(?s)<!\[CDATA\[.*?\]\]>|(?<=\w)="[^"<]*"', keep_breaks, text)
    try:
        root = fromstring(text.lstrip("\ufeff \r\n"))
    except (ParseError, DefusedXmlException):
        raise RefusedError(_NOT_IN_FORMAT) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
    return root


def _json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def _flat(value: object) -> str:
    if isinstance(value, dict):
        return ",".join(f"{name}:{item}" for name, item in value.items())
    return "" if value is None else str(value)


def _cdata(text: str) -> str:
    return escape(text, {"\r": "&#13;"}) if "]]>" in text or "\r" in text else f"<![CDATA[{text}]]>"


def _element(name: str, value: object) -> str:
    if isinstance(value, Mapping):
        return f"<{name}>{''.join(_element(key, item) for key, item in value.items())}</{name}>"
    return f"<{name}>{_cdata(_flat(value))}</{name}>"


def _children(element: Element) -> dict[str, Any]:
    return {child.tag: _children(child) if len(child) else child.text or "" for child in element}


def _value(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return value
    if name in _NESTED and isinstance(value, dict):
        return {form: _value("", right) for form, right in value.items()}
    if isinstance(value, dict | list):
        raise RefusedError(_NOT_IN_FORMAT)
    return "" if value is None else str(int(value))
