"""A message names the real cause, and a cure that works."""

import pytest

import redcap_async as ra
from tests.support import TOKEN, session


@pytest.mark.parametrize(
    ("options", "meant"),
    [({"fields": "puls"}, "pulse"), ({"events": "month6_arm_1"}, "month_6_arm_1")],
)
@pytest.mark.parametrize("kind", [ra.InputError, ra.ApiError])
async def test_a_mistyped_field_or_event_gets_a_suggestion(redcap, options, meant, kind):
    with pytest.raises(kind, match=f"Did you mean '{meant}'"):
        await redcap.export_records(**options)


@pytest.mark.parametrize(
    "page",
    ["redcap_v14.5.1/index.php?pid=12", "index.php?action=myprojects", f"surveys/?s={TOKEN}"],
)
def test_a_url_from_the_browser_gets_the_apis_address(page):
    with pytest.raises(ra.InputError) as raised:
        session(f"https://redcap.invalid/redcap/{page}")
    assert str(raised.value).endswith(" https://redcap.invalid/redcap/api/")


async def test_so_does_the_sites_own_address(redcap_url):
    async with session(redcap_url.removesuffix("api/")) as redcap:
        with pytest.raises(ra.BadReplyError, match=f"probably {redcap_url}"):
            await redcap.export_version()


@pytest.mark.parametrize(
    ("method", "keywords", "cure"),
    [
        ("export_records", {"format_type": "df"}, "download_records"),
        ("export_users", {"format_type": "csv"}, "one return type"),
        ("import_records", {"to_import": []}, "first argument"),
        ("import_records", {"source": [], "import_format": "df"}, "data frame"),
        ("import_arms", {"to_import": [], "import_format": "csv"}, "pass rows"),
        ("export_records", {"event_name": "unique"}, "raw_or_label"),
        ("import_metadata", {"to_import": [], "date_format": "DMY"}, "no such option"),
    ],
)
async def test_pycaps_keywords_point_to_what_replaces_them(redcap, method, keywords, cure):
    with pytest.raises(TypeError, match=f"PyCap's.*{cure}"):
        await getattr(redcap, method)(**keywords)


async def test_a_mistyped_keyword_gets_the_nearest(redcap):
    with pytest.raises(TypeError, match=r"no option 'overwrit'\. Did you mean 'overwrite'"):
        await redcap.import_records([], overwrit=True)


async def test_validation_that_can_check_nothing_is_an_error(sandbox, token):
    async with sandbox.connect(sandbox.add_user(token, "loader", api_export=0)) as blind:
        with pytest.raises(ra.PermissionDeniedError, match="API Export"):
            await blind.validate_records([{"study_id": "1", "pulse": "fast"}])


async def test_an_unknown_kind_of_log_entry_gets_a_warning(redcap):
    with pytest.warns(ra.RedcapWarning, match="record_edit"):
        await redcap.export_logging(log_type="edit")


def test_a_plain_with_says_to_use_async_with():
    other = ra.AsyncOpenClinica("https://oc.invalid/OpenClinica", token="t")
    for thing in (session(), session().stream_records(), other):
        with pytest.raises(TypeError, match="async with"), thing:
            pass


async def test_a_blank_key_is_none_only_where_none_does_not_mean_all(sandbox):
    redcap = sandbox.connect(sandbox.add_project())
    place = {"event": "baseline_arm_1", "repeat_instance": ""}
    await redcap.import_file("1", "consent_form", "a.txt", b"x", **place)
    assert (await redcap.export_file("1", "consent_form", **place)).content == b"x"
    assert await redcap.export_survey_link("1", "enrolment", **place)
    with pytest.raises(ra.ApiError, match="event"):
        await redcap.export_file("1", "consent_form", event="")
    for call in (
        redcap.delete_records("1", **place),
        redcap.lock("1", event=""),
        redcap.export_pdf(record="1", **place),
        redcap.export_records(events=""),
    ):
        with pytest.raises(ra.InputError, match="blank"):
            await call
