"""An auto-numbered import that loses replies, while someone else adds records just like its own."""

import random

import httpx

from redcap_async.testing import Sandbox
from tests.chaos.calls import Call
from tests.chaos.network import Weather
from tests.chaos.world import ID, World


async def lookalike_scene(stage):
    dice, world = stage.dice, World(Sandbox(), "classic")
    is_unique = stage.chance(0.5)
    world.project.info["secondary_unique_field"] = "mark" * is_unique
    marks = [f"m{n}" if is_unique else dice.choice("ab") for n in range(12)]
    rows = [{ID: f"s{n}", "mark": mark, "note": "same"} for n, mark in enumerate(marks)]
    call = Call(stage, world.sandbox, world.token, Weather(share=dice.choice([0, 0, 0.1])))
    call.bound("write", 100)
    true_ids = _lose_replies(call, world, random.Random(dice.random()), is_unique)
    options = {"force_auto_number": True, "batch_size": dice.choice([1, 3])}
    await call.make(lambda redcap: redcap.import_records(rows, **options))
    if not (report := getattr(call.error, "report", call.value)):
        return
    for sent, new in report.auto_ids.items():
        assert true_ids.get(sent) == new, "a row was wrongly called saved"
    stage.outcome.unknown += len(report.unknown)
    for sent in true_ids.keys() & report.unknown:
        # Where the search itself fails, there are no candidates at all.
        if report.candidates or call.weather.is_fair:
            assert true_ids[sent] in report.candidates[sent], "the true id is not a candidate"


def _lose_replies(call, world, dice, is_unique):
    """Returns each row's true id, by the id that it is sent under, as they come to be."""
    true_ids, answer, records = {}, call.network._answer, world.project.records

    async def with_another_writer(request, seen):
        if seen.kind != "write":
            return await answer(request, seen)
        twin = seen.rows[0] | {ID: str(len(records) + 1)}
        world.save([twin | ({"mark": f"other{len(records)}"} if is_unique else {})])
        call.stage.outcome.changes += 1
        before = len(records)
        try:
            reply = await answer(request, seen) if dice.random() < 0.8 else None
        finally:
            true_ids.update(
                zip((row[ID] for row in seen.rows), list(records)[before:], strict=False)
            )
        if reply is None or dice.random() < 0.3:
            raise httpx.ReadTimeout("lost")
        return reply

    call.network._answer = with_another_writer
    return true_ids
