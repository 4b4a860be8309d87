import pytest

from redcap_async.exports.account import Account
from redcap_async.imports.sending.request import ImportRequest
from redcap_async.session.write_order import WritePlace
from redcap_async.values.chunk import RowChunk
from tests import chaos

# In 1469, all callers of a merged request leave while it waits. In 2184, a record is renamed just
# before a small read.
SEEDS = [*range(60), 1469, 2184]


@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_is_lost_doubled_or_misreported(seed, tmp_path):
    assert chaos.play(seed, tmp_path).requests > 20


@pytest.mark.parametrize(
    ("owner", "guard", "verdict", "message"),
    [
        (ImportRequest, "would_double", False, "doubled"),
        (Account, "is_whole", True, "export differs"),
        (WritePlace, "_ahead_of", None, "changed their order|went twice|left something"),
        (RowChunk, "fingerprint", 1, "never checked|not sent"),
    ],
)
def test_it_catches_a_client_with_a_guard_switched_off(
    monkeypatch, tmp_path, owner, guard, verdict, message
):
    monkeypatch.setattr(owner, guard, lambda *args: verdict)
    with pytest.raises(AssertionError, match=message):
        for seed in range(300):
            chaos.play(seed, tmp_path)
