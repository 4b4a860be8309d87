import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import people, session


@pytest.fixture
def post(sandbox, token):
    with sandbox.serve() as url, httpx.Client() as client:
        yield lambda **form: client.post(url, data={"token": token, "format": "json", **form})


def test_what_is_not_modelled_gets_a_501(post):
    reply = post(content="mycap")
    assert reply.status_code == 501
    assert "does not model" in reply.json()["error"]


async def test_it_drops_variables_as_php_does(post, redcap, sandbox, token):
    await redcap.import_records(people(1200))
    ids = {f"records[{n}]": str(n + 1) for n in range(1200)}
    post(content="record", action="delete", **ids, instrument="vitals", event="baseline_arm_1")
    assert len(sandbox.records(token)) == 1200 - 996


def test_a_body_past_post_max_size_loses_its_token(post):
    assert post(content="version", padding="x" * 2**21).status_code == 200
    assert post(content="version", padding="x" * 2**23).status_code == 403


async def test_odm_goes_in_and_out(post, redcap, sandbox, token):
    full = sandbox.add_project()
    xml = post(content="record", format="odm", token=full).text
    assert post(content="record", format="odm", data=xml, returnFormat="json").json() == {
        "count": 2
    }
    assert sandbox.records(token) == sandbox.records(full)


@pytest.mark.parametrize("over_socket", [True, False])
@pytest.mark.parametrize(
    ("kind", "error", "saved"),
    [
        ("refused", ra.TransferError, 0),
        ("lost_reply", ra.BadReplyError, 1),
        ("cut_body", ra.BadReplyError, 1),
        ("stall", ra.RequestTimeoutError, 1),
        ("too_many_requests", ra.ServerBusyError, 0),
        ("html_page", ra.ServerError, 0),
        ("database_down", ra.ServerError, 0),
    ],
)
async def test_each_fault(sandbox, token, redcap, kind, error, saved, over_socket):
    options = {"retry": ra.RetryPolicy(attempts=1), "timeout": 1 if kind == "stall" else 30}
    with sandbox.serve() as url:
        client = (
            session(url, token, **options) if over_socket else sandbox.connect(token, **options)
        )
        async with client:
            sandbox.faults = Faults(**{kind: 1})
            with pytest.raises(error):
                await client.import_project_info({"surveys_enabled": 0})
    sandbox.faults = Faults()
    assert (await redcap.export_project_info())["surveys_enabled"] == 1 - saved


async def test_the_same_seed_gives_the_same_faults(sandbox, token):
    async def outcomes(seed):
        sandbox.faults = Faults(server_error=0.5, seed=seed)
        client = httpx.AsyncClient(transport=httpx.ASGITransport(sandbox))
        return [(await client.post("http://sandbox.invalid/api/")).status_code for _ in range(20)]

    assert await outcomes(1) == await outcomes(1) != await outcomes(2)


async def test_latency_queues_for_a_fixed_number_of_workers(sandbox, clock):
    sandbox.faults = Faults(workers=2)
    waits = [sandbox._book_worker(100) for _ in range(5)]
    assert [round(wait, -1) for wait in waits] == [100, 100, 200, 200, 300]


def test_bad_arguments_name_their_cure(sandbox, token, tmp_path):
    (tmp_path / "a.xml").write_text("<ODM/>")
    with pytest.raises(ra.InputError, match="metadata"):
        sandbox.add_project(tmp_path / "a.xml")
    with pytest.raises(ra.InputError, match="export_users"):
        sandbox.add_user(token, "ann", exports=1)
    with pytest.raises(ra.InputError, match="at most 1"):
        Faults(stall=0.6, refused=0.6)
