"""ODM from any system, as items and as tables."""

import json
import warnings
from collections import Counter
from datetime import date, datetime
from xml.etree import ElementTree

import pytest

import redcap_async as ra
from redcap_async.formats.base import parse
from redcap_async.formats.odm.walker import OdmWalker
from tests.support import CORPUS, needs_corpus

FILES = [
    "cdisc-connectathon-transactional",
    "cdisc-typed-latin1",
    "odmlib-snapshot",
    "odmxmltools-no-namespace",
    "openclinica3-juno-full",
    "openedc-clinicaldata",
    "rave-japanese",
    "sas-odm12-cp1252",
]


def document(groups, design="", subject="", form=""):
    return (
        f"<ODM><Study><MetaDataVersion>{design}</MetaDataVersion></Study>"
        f'<ClinicalData StudyOID="S"><SubjectData SubjectKey="1" {subject}>'
        f'<StudyEventData StudyEventOID="E"><FormData FormOID="F" {form}>{groups}</FormData>'
        "</StudyEventData></SubjectData></ClinicalData></ODM>"
    )


def group(items, more=""):
    return f'<ItemGroupData ItemGroupOID="G" {more}>{items}</ItemGroupData>'


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "study.xml").write_text(text)
        return tmp_path / "study.xml"

    return save


def agrees(text, cell):
    if isinstance(cell, list):
        return ",".join(cell) == text
    if isinstance(cell, int | float):
        return float(text) == cell
    return (cell.isoformat() if isinstance(cell, date) else cell) == text


@needs_corpus
@pytest.mark.parametrize("name", FILES)
def test_every_value_of_a_real_file_is_in_a_table(name):
    path = CORPUS / "odm" / f"{name}.xml"
    with warnings.catch_warnings(action="ignore"):
        tables = ra.read_odm_tables(path)
    cells = {}
    for table in tables.values():
        oids = {f.name: f.metadata[b"item_oid"].decode() for f in table.schema if f.metadata}
        for row in table.to_pylist():
            for column, oid in oids.items():
                if row[column] is not None:
                    place = row["subject"], row["event"], row["form"], oid
                    cells.setdefault(place, []).append(row[column])
    stated = Counter(
        (subject.get("SubjectKey"), event.get("StudyEventOID"), form.get("FormOID"), oid, value)
        for subject in ElementTree.parse(path).iterfind(".//{*}SubjectData")
        for event in subject.iterfind("{*}StudyEventData")
        for form in event.iterfind("{*}FormData")
        for item in form.iterfind("{*}ItemGroupData/*")
        if (oid := item.get("ItemOID")) and (value := item.get("Value", item.text))
        if value.strip() or "Value" in item.attrib
    )
    assert stated
    for (*place, value), times in stated.items():
        found = sum(agrees(value, cell) for cell in cells[tuple(place)])
        assert found >= (1 if "transactional" in name else times), place
    assert sum(map(len, cells.values())) <= stated.total()


@needs_corpus
def test_a_real_study_has_its_known_shape():
    with warnings.catch_warnings(action="ignore"):
        tables = ra.read_odm_tables(CORPUS / "odm" / "openclinica3-juno-full.xml")
    assert (len(tables["F_VITALSIGNS_V10"]), len(tables["IG_VITAL_BPLOG"])) == (50, 38)


def test_types_come_from_the_design(saved):
    kinds = {"n": "integer", "d": "date", "p": "partialDate", "b": "boolean", "t": "datetime"}
    design = "".join(f'<ItemDef OID="I_{n}" Name="{n}" DataType="{k}"/>' for n, k in kinds.items())
    design += (
        '<ItemDef OID="I_c" Name="site"><Question><TranslatedText> Side </TranslatedText>'
        '</Question><CodeListRef CodeListOID="L"/></ItemDef>'
        '<ItemDef OID="I_m" Name="m"><x:MultiSelectListRef MultiSelectListID="M"/></ItemDef>'
        '<CodeList OID="L"><CodeListItem CodedValue="1"/></CodeList>'
    )
    values = {"n": "few", "d": "2024-01-31", "p": "2024", "b": "true", "c": "1", "m": "1,3"}
    values["t"] = "2024-01-31T08:30:00"
    items = "".join(f'<ItemData ItemOID="I_{n}" Value="{v}"/>' for n, v in values.items())
    path = saved(document(group(items), design))
    with pytest.warns(ra.RedcapWarning, match="in n. Those columns keep them"):
        table = ra.read_odm_tables(path)["F"]
    assert list(table.to_pylist()[0].values())[-7:] == [
        *("few", date(2024, 1, 31), "2024", True, "1", ["1", "3"]),
        datetime(2024, 1, 31, 8, 30),
    ]
    assert table.field("I_c").metadata[b"label"] == b"Side"
    assert str(table.field("I_c").type).startswith("dictionary")
    with pytest.warns(ra.RedcapWarning, match="null"):
        column = ra.read_odm_tables(path, on_misfit="null")["F"].field("n")
    assert json.loads(column.metadata[b"misfits"]) == [{"row": 0, "record": "1", "value": "few"}]


@pytest.mark.parametrize(
    ("subject", "row"), [('x:Status="Removed"', ""), ("", 'x:Removed="Yes"')], ids=["person", "row"]
)
def test_what_is_deleted_is_marked_or_left_out(saved, subject, row):
    path = saved(document(group('<ItemData ItemOID="I" Value="1"/>', row), subject=subject))
    assert [item.removed for item in ra.read_odm(path)] == [True]
    assert ra.read_odm_tables(path) == {}
    assert ra.read_odm_tables(path, show_archived=True)["F"]["removed"].to_pylist() == [True]


def test_a_value_may_be_a_child(saved):
    items = '<ItemData ItemOID="I"><Value>72</Value></ItemData>'
    items += '<ItemData ItemOID="Q"><Query><Value>Why?</Value></Query></ItemData>'
    path = saved(document(group(items)))
    assert [item.value for item in ra.read_odm(path)] == ["72", None]
    assert [row["I"] for row in ra.read_records(path)] == ["72"]


def test_groups_may_nest_in_place_of_forms(saved):
    rows = "".join(
        group(f'<ItemData ItemOID="I"><Value>{n}</Value></ItemData>', f'ItemGroupRepeatKey="{n}"')
        for n in "12"
    )
    text = document(rows).replace("FormData", "ItemGroupData").replace("FormOID", "ItemGroupOID")
    table = ra.read_odm_tables(saved(text))["G"]
    assert table.select(["form", "I"]).to_pydict() == {"form": ["F", "F"], "I": ["1", "2"]}


@pytest.mark.parametrize("section", ["ClinicalData", "ReferenceData"])
def test_dataset_xml_keeps_its_rows_apart(saved, section):
    rows = "".join(
        group(f'<ItemData ItemOID="I" Value="{n}"/>', f'data:ItemGroupDataSeq="{n}"') for n in "12"
    )
    path = saved(f"<ODM><{section}>{rows}</{section}></ODM>")
    assert ra.read_odm_tables(path)["G"]["I"].to_pylist() == ["1", "2"]
    with pytest.raises(ra.InputError, match="read_odm_tables"):
        list(ra.read_records(path))


@pytest.mark.parametrize(
    "text",
    [
        '<ODM><Data><ItemData ItemOID="I" Value="1"/></Data></ODM>',
        '<ODM><ReferenceData><ItemData ItemOID="I" Value="1"/></ReferenceData></ODM>',
        document(group('<ItemData OID="I" Value="1"/>')),
    ],
)
def test_values_with_no_place_are_an_error(saved, text):
    with pytest.raises(ra.InputError, match="cannot be placed"):
        list(ra.read_odm(saved(text)))


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_references_that_xml_forbids_cost_one_character_at_most(size):
    odd = "a&#55357;&#xDC4D;&#11;b"
    items = f'<ItemData ItemOID="I" Value="{odd}"/>'
    items += f'<ItemDataString ItemOID="J">{odd}<![CDATA[&#11;]]></ItemDataString>'
    data = b'<!DOCTYPE ODM SYSTEM "odm.dtd">' + document(group(items)).encode()
    with pytest.warns(ra.RedcapWarning, match="U.FFFD"):
        found = list(parse(OdmWalker(), [data[n : n + size] for n in range(0, len(data), size)]))
    assert [item.value for item in found] == ["a👍\ufffdb", "a👍\ufffdb&#11;"]


def test_an_ignored_doctype_does_not_hide_an_unknown_entity(saved):
    text = document(group('<ItemData ItemOID="I" Value="&micro;g"/>'))
    with pytest.raises(ra.InputError, match="undefined entity"):
        list(ra.read_odm(saved('<!DOCTYPE ODM PUBLIC "a" "odm.dtd">' + text)))


def test_no_detail_hides_another(saved):
    note = '<Annotation ID="1" x:ID="2"><Flag ID="3">a</Flag><Flag>b</Flag></Annotation>'
    (item,) = ra.read_odm(saved(document(group(f'<ItemData ItemOID="I">{note}</ItemData>'))))
    assert sorted(item.entries[0].details.values()) == ["1", "2", "3", "a", "b"]


def test_visits_without_keys_stay_apart(saved):
    text = document(group('<ItemData ItemOID="I" Value="rash"/>'))
    visit = text[text.index("<StudyEventData") : text.index("</SubjectData>")]
    text = text.replace(visit, '<SiteRef LocationOID="North"/>' + visit * 2)
    assert ra.read_odm_tables(saved(text))["F"]["site"].to_pylist() == ["North", "North"]


def test_a_comma_is_no_decimal_point(saved):
    items = group('<ItemData ItemOID="I" Value="1,500"/>')
    path = saved(document(items, '<ItemDef OID="I" Name="I" DataType="float"/>'))
    with pytest.warns(ra.RedcapWarning, match="stay text"):
        assert ra.read_odm_tables(path)["F"]["I"].to_pylist() == ["1,500"]


def test_a_removal_that_is_not_applied_is_told(saved):
    rows = group('<ItemData ItemOID="I" Value="1"/>') + group("", 'TransactionType="Remove"')
    with pytest.warns(ra.RedcapWarning, match="Remove transactions"):
        ra.read_odm_tables(saved(document(rows)))


def test_an_archived_form_counts_as_removed(saved):
    path = saved(document(group('<ItemData ItemOID="I" Value="1"/>'), form='oc:Archived="Yes"'))
    assert ra.read_odm_tables(path) == {}
    assert ra.read_odm_tables(path, show_archived=True)["F"]["removed"].to_pylist() == [True]


def in_an_event(content):
    return (
        '<ODM><ClinicalData><SubjectData SubjectKey="1"><StudyEventData StudyEventOID="E">'
        f"{content}</StudyEventData></SubjectData></ClinicalData></ODM>"
    )


def test_records_are_read_from_nested_groups(saved):
    forms = "".join(
        f'<ItemGroupData ItemGroupOID="F" ItemGroupRepeatKey="{n}">'
        + group(f'<ItemData ItemOID="I"><Value>{n}0</Value></ItemData>')
        + f'<ItemData ItemOID="J"><Value>{n}1</Value></ItemData></ItemGroupData>'
        for n in (1, 2)
    )
    rows = ra.read_records(saved(in_an_event(forms)))
    assert [(row["redcap_repeat_instance"], row["I"], row["J"]) for row in rows] == [
        ("1", "10", "11"),
        ("2", "20", "21"),
    ]


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (group("".join(group(f'<ItemData ItemOID="I" Value="{n}"/>') for n in "12")), "two values"),
        ('<FormData FormOID="F"/><ItemData ItemOID="I" Value="1"/>', "in no form"),
    ],
)
def test_a_value_that_no_record_can_hold_is_refused(saved, content, why):
    with pytest.raises(ra.InputError, match=why):
        list(ra.read_records(saved(in_an_event(content))))
