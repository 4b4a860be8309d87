"""Each item has one place, which the study's design decides."""

import httpx
import numpy
import pandas
import pytest

import redcap_async as ra
from tests.openclinica.support import (
    adverse,
    imported,
    is_design,
    pressure,
    pulse,
    refuse_the_design,
    tapped,
)


async def stored(clinic, *keys):
    items = await clinic.export_clinical_data("S")
    return [tuple(getattr(item, key) for key in (*keys, "value")) for item in items]


def odm_file(folder, *subjects):
    text = "".join(f"<SubjectData {name}>{events}</SubjectData>" for name, events in subjects)
    (folder / "in.xml").write_text(
        '<ODM xmlns:OpenClinica="http://www.openclinica.org/ns/odm_ext_v130/v3.1">'
        f'<ClinicalData StudyOID="S">{text}</ClinicalData></ODM>'
    )
    return folder / "in.xml"


def event(oid, *forms):
    start = f'<StudyEventData StudyEventOID="{oid}" OpenClinica:StartDate="2024-01-31">'
    return f"{start}{''.join(forms)}</StudyEventData>"


def form(item):
    key = f'ItemGroupRepeatKey="{item.group_repeat}"' if item.group_repeat else ""
    return (
        f'<FormData FormOID="{item.form}"><ItemGroupData ItemGroupOID="{item.group}" {key}>'
        f'<ItemData ItemOID="{item.item}" Value="{item.value}"/></ItemGroupData></FormData>'
    )


DRUG = adverse("aspirin", "I_DRUG", form="F_CM", group="IG_CM")
BY_OID = {"subject": "SS_1_1", "participant_id": None}
REFUSED = {
    "a lone event key": ([pulse(event_repeat="2")], "SE_BASE does not repeat"),
    "a lone group key": ([pulse(group_repeat="2")], "IG_V does not repeat"),
    "a lone form key": ([pulse(form_repeat="2")], "F_VITALS does not repeat"),
    "key 1 and none": ([pulse("1", event_repeat=1), pulse("2")], "two values"),
    "two spellings": ([pressure("1", "01"), pressure("2", 1.0)], "two values"),
    "far apart": ([pressure("1", 1), pulse(who="2"), pressure("2", 1)], "two values"),
    "by ID and OID": ([pulse("1"), pulse("2", **BY_OID)], "two values"),
    "study and site": ([pulse("1"), pulse("2", study="NORTH")], "two values"),
    "two sites": ([pulse(study="SOUTH"), pressure("2", study="NORTH")], "two sites"),
    "two IDs": ([pulse(subject="SS_1_1"), pressure("1", who="2", subject="SS_1_1")], "two Part"),
    "two OIDs": ([pulse(subject="SS_1_1"), pressure("1", subject="SS_2_2")], "two OIDs"),
    "half a key": ([pressure("1", 1.5)], "whole number"),
    "key 0": ([pressure("1", 0)], "whole number"),
    "a rounded id": ([pulse(who=1e17)], "lost digits"),
    "column by column": (
        [adverse("rash"), adverse("cough"), adverse("1", "I_GRADE"), adverse("2", "I_GRADE")],
        "which belong together",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
async def test_what_has_no_one_place_is_refused_before_any_is_sent(clinic, name):
    items, why = REFUSED[name]
    with pytest.raises(ra.InputError, match=why):
        await clinic.import_clinical_data([pulse(who="4"), *items], participants_per_job=1)
    assert await clinic.list_jobs("S") == []


async def test_a_file_is_held_to_the_same_rules(clinic, tmp_path):
    names = 'SubjectKey="SS_1_1"', 'OpenClinica:StudySubjectID="1"'

    def file(*items):
        events = [event("SE_BASE", form(item)) for item in items]
        return odm_file(tmp_path, *zip(names, events, strict=True))

    with pytest.raises(ra.InputError, match=r"two values.* The participant is 1"):
        await clinic.import_clinical_data(file(pulse("1"), pulse("2")))
    await imported(clinic, file(pressure("new"), pressure("first", 1)))
    assert await stored(clinic, "group_repeat") == [("1", "first"), ("2", "new")]


async def test_repeats_go_in_order_and_new_ones_last(clinic):
    items = [
        pressure(f"{v}.{r}", r, event="SE_VISIT", event_repeat=v) for v in (1, 2) for r in (1, 2)
    ]
    items += [pressure("2.3", event="SE_VISIT", event_repeat=2), pressure("3.1", event="SE_VISIT")]
    assert not (await imported(clinic, [*reversed(items), items[0]])).failed
    found = await stored(clinic, "event_repeat", "group_repeat")
    assert [f"{visit}.{row}" for visit, row, _ in found] == [item.value for item in items]
    assert [value for *_, value in found] == [item.value for item in items]


@pytest.mark.parametrize("source", ["items", "file", "items of a file"])
async def test_a_common_event_takes_one_form_each(clinic, tmp_path, source):
    items = [adverse("rash"), adverse("cough"), DRUG]
    path = odm_file(tmp_path, ('SubjectKey="SS_1_1"', event("SE_LOG", *map(form, items))))
    sources = {"items": items, "file": path, "items of a file": ra.read_odm(path)}
    assert not (await imported(clinic, sources[source])).failed
    assert await stored(clinic, "event_repeat") == [("1", "rash"), ("2", "cough"), ("3", "aspirin")]


async def test_the_items_of_one_adverse_event_stay_together(clinic):
    blank = adverse(None, "I_GRADE")
    await imported(
        clinic, [adverse("rash"), blank, DRUG, adverse("cough"), adverse("2", "I_GRADE")]
    )
    assert await stored(clinic, "event_repeat") == [
        *[("1", "rash"), ("2", "cough"), ("2", "2"), ("3", "aspirin")]
    ]


async def test_items_that_were_read_with_no_key_keep_their_repeats(clinic, tmp_path):
    visits = event("SE_VISIT", form(pulse("1"))) + event("SE_VISIT", form(pressure("2")))
    items = list(ra.read_odm(odm_file(tmp_path, ('SubjectKey="SS_1_1"', visits))))
    await imported(clinic, items)
    assert await stored(clinic, "event_repeat") == [("1", "1"), ("2", "2")]


async def test_a_frames_cells_become_text(clinic):
    day, nan = pandas.Timestamp("2024-01-31"), float("nan")
    blanks = {"subject": nan, "event_repeat": pandas.NA, "form_status": nan, "removed": nan}
    item = pressure(day, numpy.float64(1), who=numpy.int64(1), event_start_date=day, **blanks)
    await imported(clinic, [item, pulse(72.0, who=1.0, event_start_date=pandas.NaT)])
    assert await stored(clinic, "group_repeat") == [("1", "2024-01-31"), ("1", "72")]


async def test_one_design_serves_every_site(server, clinic):
    oc, paths = tapped(server)
    await imported(oc, [pulse(who="5"), pulse(study="NORTH"), pulse(who="3", study="SOUTH")])
    assert [path for path in paths if "design" in path or "participants" in path] == [
        "clinicaldata/S/*/*/* design"
    ]


async def test_a_user_who_cannot_read_the_design_imports_with_a_warning(server, clinic):
    oc, _ = tapped(server, refuse_the_design)
    with pytest.warns(ra.RedcapWarning, match="cannot read the study's design"):
        await imported(oc, [pulse(), pressure("1", 1), pressure("2", 2)])
    assert len(await stored(clinic)) == 3
    with pytest.warns(ra.RedcapWarning), pytest.raises(ra.InputError, match="two values"):
        await oc.import_clinical_data([pulse("1"), pulse("2")])


async def test_a_design_that_fails_to_arrive_is_not_done_without(server, clinic):
    oc, _ = tapped(server, lambda request, _: is_design(request) and httpx.Response(502))
    with pytest.raises(ra.OpenClinicaError, match="502"):
        await oc.import_clinical_data([pulse()])
    assert await clinic.list_jobs("S") == []


async def test_only_a_cell_that_means_yes_deletes_a_row(clinic):
    cells = ["0", "False", "no", numpy.False_, 0.0, "1", "True", numpy.True_]
    await imported(clinic, [pressure(n, n, removed=cell) for n, cell in enumerate(cells, 1)])
    assert await stored(clinic) == [(value,) for value in "12345"]
    with pytest.raises(ra.InputError, match="removed must be"):
        await clinic.import_clinical_data([pulse(removed="perhaps")])


@pytest.mark.parametrize(
    "items",
    [
        [adverse("rash"), adverse("cough"), adverse("of either", "I_GRADE")],
        [pressure("80", item="I_DIA"), pressure("of either"), pressure("90", item="I_DIA")],
        [pulse(event="SE_LOG"), pulse(event="SE_LOG"), pressure("of either", event="SE_LOG")],
    ],
)
async def test_an_item_that_fits_two_repeats_is_not_placed_in_silence(clinic, items):
    with pytest.warns(ra.RedcapWarning, match="may be put in the wrong one"):
        await imported(clinic, items)


async def test_rows_that_leave_out_their_blanks_are_still_imported(clinic):
    rows = ["I_SYS I_DIA", "I_SYS I_DIA I_PULSE", "I_DIA I_PULSE"]
    items = [pressure(n, item=item) for n, row in enumerate(rows, 1) for item in row.split()]
    with pytest.warns(ra.RedcapWarning, match="differ in their items"):
        await imported(clinic, items)
    assert await stored(clinic, "group_repeat") == [(n, n) for n in "1122233"]


@pytest.mark.parametrize("oid", ["SE_BASE", "SE_LOG"])
async def test_a_file_may_state_a_form_in_steps(clinic, tmp_path, oid):
    def file(*items):
        kinds = ("Insert", "initial data entry"), ("Update", "complete")
        events = [
            event(
                oid, form(item).replace("FormOID", f'OpenClinica:Status="{status}" FormOID')
            ).replace(
                "StudyEventOID", f'StudyEventRepeatKey="1" TransactionType="{kind}" StudyEventOID'
            )
            for item, (kind, status) in zip(items, kinds, strict=True)
        ]
        return odm_file(tmp_path, ('SubjectKey="SS_1_1"', "".join(events)))

    with pytest.raises(ra.InputError, match="differ in their Status"):
        await clinic.import_clinical_data(file(pressure("overwritten"), pressure("1", 1)))
    assert not (await imported(clinic, file(pressure("1", 1), pressure("2")))).failed
    assert await stored(clinic, "event_repeat", "group_repeat") == [("1", n, n) for n in "12"]
