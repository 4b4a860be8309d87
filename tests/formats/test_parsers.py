import csv
import io
import json
from xml.sax.saxutils import escape

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redcap_async import InputError, LimitError, RedcapWarning
from redcap_async.formats.base import MAX_CELL, parse
from redcap_async.formats.csv import CsvParser, is_formula
from redcap_async.formats.json import JsonParser, JsonRowParser, load_json
from redcap_async.formats.odm.rows import OdmRowParser
from redcap_async.formats.odm.walker import OdmWalker
from redcap_async.formats.xml import RecordsXmlParser

seeded = settings(derandomize=True, max_examples=120, deadline=None, database=None)
pieces = [*"\"',;|^\t\r\n{}[]\\<>&= aé日😀", "\r\n", '"},{"', "<!--", "-->", "]]", "<?"]
cells = st.lists(st.sampled_from(pieces), max_size=6).map("".join)
tables = st.lists(st.fixed_dictionaries({"record_id": st.just("1"), "a": cells, "b": cells}))
steps = st.lists(st.integers(1, 9), min_size=1, max_size=5)


def cut(data, sizes):
    position, turn = 0, 0
    while position < len(data):
        size = sizes[turn % len(sizes)]
        yield data[position : position + size]
        position, turn = position + size, turn + 1


def as_csv(rows, delimiter=","):
    out = io.StringIO()
    writer = csv.DictWriter(out, ["record_id", "a", "b"], delimiter=delimiter)
    writer.writeheader()
    writer.writerows(rows)
    return out.getvalue().encode()


def as_odm(rows):
    """As REDCap writes it: line breaks stay raw inside attributes."""
    subjects = "".join(
        '<SubjectData SubjectKey="1"><!-- a="\n --><FormData FormOID="Form.f">\n'
        + "".join(
            f'<ItemData\nItemOID="{name}" Value="{escape(value, {chr(34): "&quot;"})}"/>\n'
            for name, value in row.items()
        )
        + "</FormData></SubjectData>"
        for row in rows
    )
    return f'<?xml version="1.0"?><ODM><ClinicalData>{subjects}</ClinicalData></ODM>'.encode()


def as_json(rows):
    return json.dumps(rows, ensure_ascii=False, separators=(",", ":")).encode()


@seeded
@given(tables, steps, st.sampled_from(",;\t|^"), st.sampled_from([b"", b"\xef\xbb\xbf"]))
def test_csv_is_the_same_however_it_is_cut(rows, sizes, delimiter, bom):
    assert list(parse(CsvParser(), cut(bom + as_csv(rows, delimiter), sizes))) == rows


@seeded
@given(tables, steps, st.booleans(), st.sampled_from([b"", b"\xef\xbb\xbf"]))
def test_json_is_the_same_however_it_is_cut(rows, sizes, pretty, bom):
    data = json.dumps(rows, indent=2).encode() if pretty else as_json(rows)
    assert list(parse(JsonRowParser(), cut(bom + data, sizes))) == rows


@seeded
@given(tables, steps)
def test_odm_is_the_same_however_it_is_cut(rows, sizes):
    assert list(parse(OdmRowParser(), cut(as_odm(rows), sizes))) == rows
    items = parse(OdmWalker(), cut(as_odm(rows), sizes))
    assert [item.value for item in items] == [value for row in rows for value in row.values()]


@seeded
@given(cells.filter(lambda cell: "]]>" not in cell), steps)
def test_cdata_is_exact_however_it_is_cut(value, sizes):
    data = f"<records><item><a><![CDATA[{value}]]></a></item></records>".encode()
    assert list(parse(RecordsXmlParser(), cut(data, sizes))) == [{"a": value}]


ROWS = [{"record_id": "1", "a": 'x"}]', "b": "café"}, {"record_id": "1", "a": "y", "b": "z\nz"}]
FORMATS = [(CsvParser, as_csv), (JsonRowParser, as_json), (OdmRowParser, as_odm)]


@pytest.mark.parametrize(("parser", "write"), FORMATS[1:])
@pytest.mark.filterwarnings("ignore::redcap_async.RedcapWarning")
def test_every_cut_document_is_an_error(parser, write):
    data = write(ROWS)
    for end in range(len(data)):
        with pytest.raises(InputError):
            list(parse(parser(), [data[:end]]))


@pytest.mark.parametrize("data", [b'a,b\n1,"x\ny', b"a,b,c\n1,2", b'a,b\n1,"x"y\n', b"a,b\n1,2,3"])
def test_damaged_csv_is_an_error(data):
    with pytest.raises(InputError, match=r"[Ll]ine 2"):
        list(parse(CsvParser(), [data]))


@pytest.mark.parametrize(
    "data", [b'[{"a":"1"}{"a":"2"}]', b'[,{"a":"1"}]', b'[{"a":"1"}]x', b"[1]"]
)
@pytest.mark.parametrize("size", [1, 99])
def test_damaged_json_is_an_error(data, size):
    with pytest.raises(InputError):
        list(parse(JsonRowParser(), cut(data, [size])))


@pytest.mark.parametrize(("parser", "write"), FORMATS)
@pytest.mark.parametrize("size", [1, 1000])
def test_a_stray_byte_costs_one_character(parser, write, size):
    data = write(ROWS).replace("é".encode(), b"\xe9")
    with pytest.warns(RedcapWarning, match="U\\+FFFD"):
        rows = list(parse(parser(), cut(data, [size])))
    assert rows == [ROWS[0] | {"b": "caf\ufffd"}, ROWS[1]]


def test_a_lone_surrogate_costs_one_character():
    with pytest.warns(RedcapWarning):
        assert load_json(b'{"a":"x\\ud83dy"}') == {"a": "x\ufffdy"}


@pytest.mark.parametrize(("parser", "write"), FORMATS)
def test_very_long_text(parser, write):
    rows = [{"record_id": "1", "a": "line}\n" * 200_000, "b": ""}]
    assert list(parse(parser(), cut(write(rows), [4096]))) == rows


def test_the_hosts_csv_limit_is_not_lowered():
    before = csv.field_size_limit(2**30)
    list(parse(CsvParser(), [b"a\n1\n"]))
    assert csv.field_size_limit(before) == 2**30


def test_json_numbers_become_their_exact_text():
    data = b'[{"redcap_repeat_instance":2,"a":1.10,"b":null,"c":123456789012345678901234}]'
    assert list(parse(JsonRowParser(), [data])) == [
        {"redcap_repeat_instance": "2", "a": "1.10", "b": "", "c": "123456789012345678901234"}
    ]


def test_repeated_labels_keep_every_cell():
    assert list(parse(CsvParser(), [b"Done?,Done?\n1,2\n"])) == [{"Done?": "1", "Done? (2)": "2"}]


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE ODM [<!ENTITY a "aaaa">]>',
        '<!DOCTYPE ODM [<!ENTITY a SYSTEM "other.xml">]>',
    ],
)
def test_entities_and_external_references_are_refused(doctype):
    with pytest.raises(LimitError, match="entities"):
        list(parse(OdmWalker(), [f"{doctype}<ODM>&a;</ODM>".encode()]))


@pytest.mark.parametrize(
    ("parser", "data"),
    [
        (OdmWalker, b"<ODM>" + b"<a>" * 300),
        (JsonParser, b'[{"a":' * 2000 + b"1" + b"}]" * 2000),
    ],
    ids=["xml", "json"],
)
def test_deep_nesting_is_refused(parser, data):
    with pytest.raises(LimitError, match="nested"):
        list(parse(parser(), [data]))


@pytest.mark.parametrize(
    ("parser", "start"),
    [(CsvParser, b'a\n"'), (JsonRowParser, b'[{"a":"'), (OdmWalker, b'<ODM><a b="')],
)
def test_an_endless_cell_is_refused(parser, start):
    block = b"x" * 2**22
    with pytest.raises(LimitError, match="64 MB"):
        list(parse(parser(), [start, *[block] * (3 * MAX_CELL // len(block))]))


def test_formulas_are_told_from_negative_numbers():
    assert all(map(is_formula, ["=1+1", "+A1", "-2+3", "@SUM(1)", "\t=1", " =1"]))
    assert not any(map(is_formula, ["-5", "-1.5", "-1,5", "-1e-3", "a=b", ""]))
