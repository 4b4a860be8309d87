"""Tables come as CSV, except where CSV might alter a value."""

import httpx
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import redcap_async as ra
from redcap_async.testing import Sandbox
from tests.support import (
    AWKWARD_TEXT,
    BASELINE,
    PROJECTS,
    USUAL,
    WITH_EXPORTS,
    array,
    classic_project,
    field,
    is_batch,
    needs_corpus,
    people,
    tapped,
)

GRAY = {"export_blank_for_gray_form_status": True}


def as_json(tap):
    return [
        array(form, "records") for form in tap.forms if is_batch(form) and form["format"] == "json"
    ]


def in_csv(change):
    async def hook(form, send):
        if form.get("format") == "csv":
            return httpx.Response(200, content=change((await send()).content))

    return hook


@pytest.fixture
async def expected(redcap):
    await redcap.import_records(people(40))
    return await redcap.export_table(wire="json")


async def test_only_a_small_sample_comes_as_json(sandbox, token, expected):
    redcap, tap = tapped(sandbox, token)
    assert await redcap.export_table(batch_size=10) == expected
    assert list(map(len, as_json(tap))) == [5]


DAMAGE = {
    "a backslash before a quote": (b'"Person 25"', b'"Person\\" 25"'),
    "an invalid byte": (b"Person 25", b"Pers\xf6n 25"),
    "a lost row": (b"\n25,", b"\n26,"),
    "a lost cell": (b'"Person 25",', b""),
    "an open quote": (b'"Person 25"', b'"Person 25'),
    "another header": (b"pulse,", b"puls,"),
    "no final line end": (b"\n", b"\n"),
}


@pytest.mark.parametrize("damage", DAMAGE)
async def test_a_doubtful_batch_comes_again_as_json(sandbox, token, expected, damage):
    def change(body):
        spoilt = body[:-1] if damage == "no final line end" else body.replace(*DAMAGE[damage])
        return spoilt if b"Person 25" in body else body

    redcap, tap = tapped(sandbox, token, in_csv(change))
    assert await redcap.export_table(batch_size=10) == expected
    assert as_json(tap)[1:] == [[str(n) for n in range(21, 31)]]


@pytest.mark.parametrize("guard", [b" -", b"'=", b"'@", b" +"])
@pytest.mark.parametrize("method", ["export_table", "export_records"])
async def test_a_record_with_a_guarded_cell_comes_again_alone(
    sandbox, token, expected, guard, method
):
    hook = in_csv(lambda body: body.replace(b"Person 25", guard + b"Person 25"))
    redcap, tap = tapped(sandbox, token, hook)
    export = getattr(redcap, method)
    arrived = await export(batch_size=10, wire="csv")
    assert as_json(tap)[method == "export_table" :] == [["25"]]
    assert arrived == await export(wire="json")


async def test_lasting_doubts_end_the_use_of_csv(sandbox, token, expected):
    redcap, tap = tapped(sandbox, token, in_csv(lambda body: body[:-1]), concurrency=1)
    assert await redcap.export_table(batch_size=2) == expected
    assert sum(form.get("format") == "csv" for form in tap.forms) <= 5


@pytest.mark.parametrize("first", [1, 33])
async def test_a_server_that_differs_in_an_unknown_way_is_noticed(redcap, sandbox, token, first):
    rows = [{"study_id": n, **BASELINE, "notes": "a\nb" * (n >= first)} for n in range(1, 41)]
    await redcap.import_records(rows)
    odd, _ = tapped(sandbox, token, in_csv(lambda body: body.replace(b"a\nb", b"a b")))
    assert await odd.export_table(batch_size=8) == await redcap.export_table(wire="json")


async def both_ways(redcap, folder, **options):
    results = []
    for wire in (None, "json"):
        await redcap.download_records(folder / "a.csv", wire=wire, escape_formulas=True, **options)
        table = await redcap.export_table(wire=wire, **options)
        tables = await redcap.export_tables(wire=wire, **options)
        results.append((table, table.schema.to_string(), tables, (folder / "a.csv").read_bytes()))
    return results


@seed(1)
@settings(max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.tuples(AWKWARD_TEXT, AWKWARD_TEXT), min_size=1, max_size=9), st.sampled_from(",;|")
)
async def test_both_paths_give_the_same_for_awkward_text(tmp_path, cells, delimiter):
    sandbox = Sandbox()
    redcap = sandbox.connect(sandbox.add_project())
    rows = [{"study_id": n, **BASELINE, "name": a, "notes": b} for n, (a, b) in enumerate(cells)]
    await redcap.import_records(rows)
    columnar, by_rows = await both_ways(redcap, tmp_path, batch_size=2, csv_delimiter=delimiter)
    assert columnar == by_rows


@needs_corpus
@pytest.mark.filterwarnings("ignore::redcap_async.RedcapWarning")
@pytest.mark.parametrize("name", WITH_EXPORTS)
async def test_both_paths_give_the_same_for_real_projects(sandbox, tmp_path, name):
    redcap = sandbox.connect(sandbox.add_project(PROJECTS / name / "project.xml"))
    columnar, by_rows = await both_ways(redcap, tmp_path)
    assert columnar == by_rows


async def test_a_frame_has_types_that_survive_blanks(sandbox):
    frame = await sandbox.connect(sandbox.add_project()).export_dataframe()
    kinds = {name: str(frame[name].dtype) for name in ("pulse", "smoker", "born", "sex", "name")}
    assert list(kinds.values()) == ["Int64", "boolean", "datetime64[ms]", "category", "string"]
    assert set((~frame.smoker).dropna()) == {True, False}
    with pytest.raises(ra.InputError, match="one Arrow table"):
        ra.to_dataframe(pd.DataFrame())


async def test_a_report_as_a_table_and_the_identifier_flag(sandbox):
    redcap = sandbox.connect(sandbox.add_project())
    table = await redcap.export_report_table(1, raw_or_label="label")
    assert (table["sex"][0].as_py(), table["smoker"][0].as_py()) == ("Female", True)
    flagged = [
        f.name for f in (await redcap.export_table()).schema if b"identifier" in (f.metadata or ())
    ]
    assert flagged == ["name", "born"]
    assert (
        len(await sandbox.connect(sandbox.add_project(records=False)).export_report_table(1)) == 0
    )


@needs_corpus
@pytest.mark.filterwarnings("ignore::redcap_async.RedcapWarning")
@pytest.mark.parametrize("name", USUAL)
async def test_a_frame_goes_back_and_changes_nothing(sandbox, name):
    redcap = sandbox.connect(sandbox.add_project(PROJECTS / name / "project.xml"))
    before = await redcap.export_table(**GRAY)
    await redcap.import_records(await redcap.export_dataframe(**GRAY), overwrite=True)
    assert await redcap.export_table(**GRAY) == before


@pytest.mark.parametrize("kept", [b"one\n", b'one\n""two""\n'])
@pytest.mark.parametrize("method", ["export_table", "export_records"])
async def test_a_reply_cut_after_a_line_break_in_its_last_cell_is_not_believed(
    redcap, sandbox, token, method, kept
):
    """It has every row and cell, and a final line end. Only the first batch is sampled."""
    rows = [row | {"notes": "plain"} for row in people(20)]
    rows[-1]["notes"] = 'one\n"two"\nthree'
    await redcap.import_records(rows)
    cut, _ = tapped(sandbox, token, in_csv(lambda body: b"".join(body.partition(kept)[:2])))
    options = {"fields": ["study_id", "notes"], "batch_size": 10}
    arrived = await getattr(cut, method)(wire="csv", **options)
    assert arrived == await getattr(redcap, method)(wire="json", **options)


@pytest.mark.parametrize("lost", [b"", b'"x 25",'])
async def test_a_wide_table_is_parsed_in_one_piece_and_still_checked(sandbox, tmp_path, lost):
    token = await classic_project(sandbox, *(field(f"f{n}") for n in range(600)))
    redcap, tap = tapped(sandbox, token, in_csv(lambda body: body.replace(lost, b"")))
    await redcap.import_records([{"record_id": n, f"f{n}": f"x {n}"} for n in range(1, 41)])
    expected = await redcap.export_table(wire="json")
    tap.forms.clear()
    assert await redcap.export_table(batch_size=10) == expected
    assert len(as_json(tap)) == 1 + bool(lost)
    await redcap.download_records(tmp_path / "a.parquet", batch_size=10)
    assert pd.read_parquet(tmp_path / "a.parquet").equals(expected.to_pandas())
