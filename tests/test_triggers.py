from dataclasses import astuple
from urllib.parse import parse_qsl

import pytest

import redcap_async as ra

LEAST = "project_id=12&record=A%2B1+%C3%A9&instrument=labs"
WHOLE = (
    f"{LEAST}&redcap_url=https%3A%2F%2Fredcap.invalid%2F&username=%5Bsurvey+respondent%5D"
    "&labs_complete=0&redcap_event_name=visit_arm_1&redcap_data_access_group=north"
    "&redcap_repeat_instance=2&redcap_repeat_instrument=labs&project_url=x"
)


@pytest.mark.parametrize("shape", [str, str.encode, lambda text: dict(parse_qsl(text))])
def test_a_trigger_is_read(shape):
    assert astuple(ra.parse_trigger(shape(LEAST))) == (12, "A+1 é", "labs", *[None] * 6)
    trigger = ra.parse_trigger(shape(WHOLE))
    assert astuple(trigger)[3:] == (
        *("visit_arm_1", 2, 0, "north", "[survey respondent]", "https://redcap.invalid/"),
    )
    assert "A+1" not in repr(trigger)


@pytest.mark.parametrize(
    "body",
    [
        *(b"", None, b"\xff", '{"record": "secret"}', "a=1&" * 200, LEAST + "x" * 2**16),
        *(LEAST + more for more in ("&record=2", "&labs_complete=7", "&redcap_repeat_instance=-1")),
        *(LEAST.replace(*pair) for pair in [("12", "secret"), ("%C3", "%FF"), ("A%2B", "%0A")]),
        {"project_id": ["12"], "record": "1", "instrument": "labs"},
    ],
    ids=lambda body: str(body)[-20:],
)
def test_junk_is_refused_and_not_quoted(body):
    with pytest.raises(ra.InputError) as raised:
        ra.parse_trigger(body)
    assert "secret" not in str(raised.value)
