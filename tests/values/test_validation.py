import pytest

import redcap_async as ra
from tests.support import BASELINE, classic_project, field, people

# Validation type, what is given, and what is stored; None where it is rejected.
# fmt: off
VALUES = [
    *((f"date_{order}", "2024-02-29", "2024-02-29") for order in ("ymd", "mdy", "dmy")),
    ("date_ymd", "2023-02-29", None), ("date_ymd", "2024/01/31", "2024-01-31"),
    ("date_ymd", " 31 Jan 2024 ", "2024-01-31"), ("date_ymd", "January 5, 2024", "2024-01-05"),
    ("date_ymd", "05-Sept-2024", "2024-09-05"), ("date_ymd", "31.01.2024", "2024-01-31"),
    ("date_ymd", "1/31/2024", "2024-01-31"), ("date_ymd", "3/3/2024", "2024-03-03"),
    ("date_ymd", "31/01/24", None), ("date_ymd", "45322", None),
    ("date_ymd", "2024-01-31 00:00:00", "2024-01-31"), ("date_ymd", "2024-01-31 10:00", None),
    ("datetime_dmy", "2024-01-31T14:05:00", "2024-01-31 14:05"),
    ("datetime_mdy", "1/31/2024 2:05 PM", "2024-01-31 14:05"),
    ("datetime_ymd", "2024-01-31 14:05:09", None), ("datetime_ymd", "2024-01-31 24:00", None),
    ("datetime_seconds_ymd", "2024-01-31 14:05", "2024-01-31 14:05:00"),
    ("datetime_seconds_dmy", "2024-01-31 14:05:09+01:00", None),
    ("time", "9:05", "9:05"), ("time", "09:05:00", "09:05"), ("time", "12:05 am", "00:05"),
    ("time", "25:00", None), ("time_hh_mm_ss", "23:59:59", "23:59:59"),
    ("time_mm_ss", "55:02", "55:02"), ("time_mm_ss", "60:00", None),
    ("integer", " 12 ", "12"), ("integer", "12.0", "12"), ("integer", "007", "007"),
    ("integer", "12.5", None), ("integer", "1,000", None), ("integer", "1.000", None),
    ("integer", "1,000,000", "1000000"), ("integer", "\u0663", None), ("integer", "NA", None),
    ("number", "1.761E+02", "176.1"), ("number", "1.70", "1.70"), ("number", "1,234.5", "1234.5"),
    ("number", "1,5", "1.5"), ("number", "1,234", None), ("number", "  ", ""),
    ("number_1dp", "22", "22.0"), ("number_1dp", "22.50", "22.5"), ("number_1dp", "22.55", None),
    ("number_2dp", "-1.5", "-1.50"), ("number_3dp", "1.234", "1.234"),
    ("number_4dp", "1", "1.0000"), ("number_comma_decimal", "1.54", "1,54"),
    ("number_comma_decimal", "1.234", None), ("number_1dp_comma_decimal", "2", "2,0"),
    ("number_2dp_comma_decimal", "1,54", "1,54"), ("number_3dp_comma_decimal", "1,5", "1,500"),
    ("number_4dp_comma_decimal", "1,23456", None),
    ("email", "a+b@c.example", "a+b@c.example"), ("email", "a@b", None),
    ("phone", "(615) 255-4000", "(615) 255-4000"), ("phone", "255-4000", None),
    ("phone_australia", "(02) 9876 5432", "(02) 9876 5432"), ("phone_australia", "9876", None),
    ("zipcode", "08001-1234", "08001-1234"), ("zipcode", "8001", None),
    ("postalcode_australia", "0800", "0800"), ("postalcode_australia", "800", None),
    ("postalcode_canada", "k1a 0b1", "k1a 0b1"), ("postalcode_canada", "12345", None),
    ("postalcode_french", "75001", "75001"), ("postalcode_french", "7500", None),
    ("postalcode_germany", "01067", "01067"), ("postalcode_germany", "1067", None),
    ("ssn", "123-45-6789", "123-45-6789"), ("ssn", "123456789", None),
    ("alpha_only", "abc", "abc"), ("alpha_only", "a1", None),
    ("mrn_10d", "0123456789", "0123456789"), ("mrn_10d", "123456789", None),
    ("mrn_generic", "a-1_b", "a-1_b"), ("mrn_generic", "a b", None),
    ("vmrn", "1234", "1234"), ("vmrn", "123", None),
    ("a_sites_own_type", " anything ", " anything "), ("", " NA ", " NA "), ("", "12.0", "12.0"),
]
# fmt: on


@pytest.mark.parametrize(("validation", "given", "stored"), VALUES)
async def test_values(sandbox, validation, given, stored):
    token = await classic_project(sandbox, field("a", validation=validation))
    rows, redcap = [{"record_id": "1", "a": given}], sandbox.connect(token)
    if stored is None:
        (rejection,) = await redcap.validate_records(rows)
        assert (rejection.row, rejection.record, rejection.field, rejection.value) == (
            1,
            "1",
            "a",
            given,
        )
    else:
        await redcap.import_records(rows)
        assert sandbox.records(token)[0]["a"] == stored
    assert rows[0]["a"] == given


async def test_all_problems_are_reported_at_once(redcap):
    medication = {"redcap_repeat_instrument": "medication", "redcap_repeat_instance": "1"}
    cases = [
        ({"study_id": " "}, "study_id", "missing"),
        ({"sex": "3"}, "sex", "1, 2, 9"),
        ({"sex": "female"}, "sex", "Use the code '1'"),
        ({"symptoms___1": "2"}, "symptoms___1", "1, 0"),
        ({"symptoms": "1"}, "symptoms", "symptoms____9"),
        ({"wieght": "1"}, "wieght", "Did you mean 'weight'"),
        (
            {"redcap_event_name": "month6_arm_1"},
            "redcap_event_name",
            "Did you mean 'month_6_arm_1'",
        ),
        ({"redcap_event_name": ""}, "redcap_event_name", "longitudinal"),
        ({"redcap_event_name": "month_6_arm_1", "sex": "1"}, "sex", "not designated"),
        ({"drug": "a"}, "drug", "repeats"),
        (medication | {"pulse": "70"}, "pulse", "another row"),
        (
            medication | {"redcap_repeat_instance": ""},
            "redcap_repeat_instance",
            "needs an instance",
        ),
        (medication | {"redcap_repeat_instance": "0"}, "redcap_repeat_instance", "from 1"),
        (
            medication | {"redcap_repeat_instrument": "vitals"},
            "redcap_repeat_instrument",
            "does not repeat",
        ),
        ({"redcap_repeat_instance": "2"}, "redcap_repeat_instance", "does not repeat"),
        ({"study_id": "Total"}, "study_id", "totals row"),
    ]
    rows = [{"study_id": str(n), **BASELINE} | case[0] for n, case in enumerate(cases)]
    found = await redcap.validate_records(rows)
    assert [(r.row, r.field) for r in found] == [(n, case[1]) for n, case in enumerate(cases, 1)]
    for rejection, (_, _, cure) in zip(found, cases, strict=True):
        assert cure in rejection.message


async def test_other_spellings_of_codes_and_keys(redcap, sandbox, token):
    keys = {" Study_ID ": " 7 ", "redcap_event_name": "baseline_arm_1 "}
    medication = {"redcap_repeat_instrument": "medication", "redcap_repeat_instance": "2.0"}
    await redcap.import_records([keys | {"sex": "2.0", "smoker": "TRUE"}, keys | medication])
    first, second = sandbox.records(token)
    assert (first["study_id"], first["sex"], first["smoker"]) == ("7", "2", "1")
    assert second["redcap_repeat_instance"] == "2"


async def test_only_duplicates_that_disagree_are_rejected(redcap):
    rows = [*people(700), people(1)[0] | {"pulse": "61.0", "name": "", "sex": "1"}]
    assert await redcap.validate_records(rows) == []
    (blank,) = await redcap.validate_records(rows, overwrite=True)
    (other,) = await redcap.validate_records([*rows, people(1)[0] | {"sex": "2"}])
    assert (blank.row, blank.field, other.row, other.field) == (701, "name", 702, "sex")
    assert "Row 701 has the same keys" in other.message


async def test_min_and_max_only_warn(redcap):
    with pytest.warns(ra.RedcapWarning, match="minimum or maximum, in pulse"):
        assert (await redcap.import_records([people(1)[0] | {"pulse": "500"}])).count == 1


async def test_missing_data_codes(sandbox, token, redcap):
    xml = (await redcap.export_project_xml()).replace(
        "<redcap:MissingDataCodes />",
        "<redcap:MissingDataCodes>UNK, Unknown | -999, Not asked</redcap:MissingDataCodes>",
    )
    coded = redcap.with_token(
        await redcap.with_token(sandbox.super_token).create_project("C", 0, odm=xml)
    )
    row = people(1)[0] | {"born": "UNK", "sex": "UNK", "pulse": "-999", "symptoms___unk": "1"}
    assert (await coded.import_records([row])).count == 1
    assert {r.field for r in await coded.validate_records([row | {"born": "NASK"}])} == {"born"}
    with pytest.warns(ra.RedcapWarning, match="born, sex, pulse"):
        table = await coded.export_table()
    assert table["pulse"].to_pylist() == ["-999"]


@pytest.mark.parametrize(
    ("dates", "options", "stored"),
    [
        (["01/02/2024", "03/04/2024"], {}, "could be day-first or month-first"),
        (["13/02/2024", "02/13/2024"], {}, "mixes"),
        (["01/02/2024", "03/04/2024"], {"date_format": "MDY"}, "2024-01-02"),
        (["01/02/2024", "2024-03-04"], {"date_format": "DMY"}, "2024-02-01"),
        (["01/02/2024", *["2024-01-01"] * 600, "13/02/2024"], {}, "2024-02-01"),
    ],
)
async def test_date_order_is_decided_for_the_column(redcap, sandbox, token, dates, options, stored):
    rows = [row | {"born": born} for row, born in zip(people(len(dates)), dates, strict=True)]
    if stored[0].isdigit():
        await redcap.import_records(rows, **options)
        assert sandbox.records(token)[0]["born"] == stored
    else:
        with pytest.raises(
            ra.ImportIncompleteError, match=f"Row 1, born: .*{stored}.*date_format="
        ):
            await redcap.import_records(rows, on_invalid="skip")
        assert sandbox.records(token) == []


async def test_a_stream_never_changes_its_date_order(redcap, sandbox, token):
    dates = ["13/02/2024", "01/03/2024", "01/04/2024", "02/13/2024"]
    rows = (row | {"born": born} for row, born in zip(people(4), dates, strict=True))
    with pytest.raises(ra.ImportIncompleteError, match="mixes"):
        await redcap.import_records(rows, batch_size=1)
    assert {row["born"] for row in sandbox.records(token)} <= {
        "2024-02-13",
        "2024-03-01",
        "2024-04-01",
    }


@pytest.mark.parametrize(
    ("other", "stored"),
    [
        ("12/03/2024", None),
        ("03/12/2024", None),
        ("12/12/2024", None),
        ("13/12/2024", "2024-02-01"),
        ("12/13/2024", "2024-01-02"),
        ("31/01/2024", "2024-02-01"),
        ("01/31/2024", "2024-01-02"),
    ],
)
async def test_only_a_day_above_12_shows_the_date_order(redcap, sandbox, token, other, stored):
    rows = [
        row | {"born": born} for row, born in zip(people(2), ["01/02/2024", other], strict=True)
    ]
    if stored:
        await redcap.import_records(rows)
        assert sandbox.records(token)[0]["born"] == stored
    else:
        with pytest.raises(ra.ImportIncompleteError, match="could be day-first or month-first"):
            await redcap.import_records(rows)
        assert sandbox.records(token) == []
