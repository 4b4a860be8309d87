from dataclasses import replace

import pytest

from redcap_async.exports.batch_fetching import Fetcher
from redcap_async.imports.batch_sending import Sender
from tests import chaos

SEEDS = range(48)


@pytest.mark.parametrize("seed", SEEDS)
async def test_nothing_is_lost_doubled_or_misreported(seed, tmp_path):
    assert (await chaos.run(seed, tmp_path)).requests > 20


async def test_it_catches_a_client_that_resends_everything(monkeypatch, tmp_path):
    call = Sender._call
    monkeypatch.setattr(Sender, "_call", lambda *a, **k: replace(call(*a, **k), idempotent=True))
    with pytest.raises(AssertionError, match="doubled"):
        for seed in SEEDS:
            await chaos.run(seed, tmp_path)


async def test_it_catches_a_client_that_trusts_every_batch(monkeypatch, tmp_path):
    async def nothing(self, missing, turn):
        return {}

    monkeypatch.setattr(Fetcher, "_recover", nothing)
    with pytest.raises(AssertionError, match="export differs"):
        for seed in SEEDS:
            await chaos.run(seed, tmp_path)
