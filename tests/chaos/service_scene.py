"""Many small callers on one session, some of them cancelled. Each one's answer is judged."""

from dataclasses import dataclass
from itertools import count
from typing import Any

import anyio

import redcap_async as ra
from redcap_async.testing import Sandbox
from tests.chaos.calls import Call
from tests.chaos.import_rows import refusal
from tests.chaos.loop import turns
from tests.chaos.network import Weather
from tests.chaos.world import ID, World

_BAD = [{"age": "old"}, {"note": "refused: no"}, {"note": "refused in prose"}]


@dataclass
class _Caller:
    ids: list[str]
    row: dict[str, str] | None
    is_bad: bool
    delay: int
    patience: int | None
    began: int = 0
    ended: int = 0
    value: Any = None
    error: BaseException | None = None


async def service_scene(stage):
    dice, world = stage.dice, World(Sandbox(), "classic")
    records = [f"s{n}" for n in range(dice.choice([3, 12, 40]))]
    world.save({ID: record, "mark": "first"} for record in records)
    callers = [_caller(stage, records, number) for number in range(dice.randint(20, 50))]
    weather = Weather(share=dice.choice([0, 0, 0.1, 0.3]), gzip=stage.chance(0.3))
    call, clock = Call(stage, world.sandbox, world.token, weather), count(1)
    call.bound("write", 2 * len(callers))
    call.network.refuse = refusal

    async def play(redcap, caller):
        await turns(caller.delay)
        async with anyio.create_task_group() as group:
            if caller.patience is not None:
                group.start_soon(_cancel_after, caller.patience, group.cancel_scope)
            caller.began = next(clock)
            try:
                if caller.row:
                    caller.value = await redcap.import_records([caller.row])
                else:
                    caller.value = await redcap.export_records(records=caller.ids)
            except ra.RedcapError as error:
                caller.error = error
            caller.ended = next(clock)
            group.cancel_scope.cancel()

    async def all_at_once(redcap):
        async with anyio.create_task_group() as group:
            for caller in callers:
                group.start_soon(play, redcap, caller)
        assert not (redcap._api.lines or redcap._api.write_order), "a call left something behind"
        return True

    await call.make(all_at_once)
    stage.outcome.cancellations += sum(not caller.ended for caller in callers)
    _judge(callers, records, call, world)


async def _cancel_after(patience, scope):
    await turns(patience)
    scope.cancel()


def _caller(stage, records, number):
    dice, row, is_bad = stage.dice, None, False
    ids = dice.sample([*records, "nobody"], dice.randint(1, 3))
    if stage.chance(0.5):
        ids, is_bad = [dice.choice(records)], stage.chance(0.15)
        row = {ID: dice.choice([ids[0], ids[0].upper()]), "mark": f"m{number}"}
        row |= dice.choice(_BAD) if is_bad else {}
    patience = dice.randrange(150) if stage.chance(0.2) else None
    return _Caller(ids, row, is_bad, dice.choice([0, 0, dice.randrange(300)]), patience)


def _judge(callers, records, call, world):
    writers = sorted((caller for caller in callers if caller.row), key=lambda caller: caller.began)
    sent = [row["mark"] for seen in call.network.log for row in seen.rows]
    for seen in call.network.log:
        assert len({row[ID].lower() for row in seen.rows}) == len(seen.rows), "a record went twice"
    for record in records:
        marks = [writer.row["mark"] for writer in writers if writer.ids == [record]]
        order = [marks.index(mark) for mark in sent if mark in marks]
        assert order == sorted(order), "writes to one record changed their order"
    for caller in callers:
        assert not caller.error or caller.is_bad or not call.weather.is_fair, (
            "a caller met a failure that was not its own"
        )
        if caller.row:
            _judge_writer(caller)
        elif caller.value is not None:
            expected = [record for record in records if record in caller.ids]
            assert [row[ID] for row in caller.value] == expected, "a reader got other records"
            for row in caller.value:
                _judge_value(row, writers, caller.began)
    for row in world.rows():
        _judge_value(row, writers, float("inf"))


def _judge_writer(caller):
    assert not (caller.is_bad and caller.value), "a bad row was reported as saved"
    if report := getattr(caller.error, "report", caller.value):
        named = {*report.ids, *report.unknown, *(r.record for r in report.rejected)}
        assert named <= {caller.row[ID]}, "a report names another caller's record"


def _judge_value(row, writers, read_at):
    """It is that of the last write that had finished, or of a later one that may be saved."""
    allowed = {"first"}
    for writer in (w for w in writers if w.ids == [row[ID]] and not w.is_bad):
        report = getattr(writer.error, "report", None)
        if writer.value and writer.ended < read_at:
            allowed = set()
        if not writer.error or (report and report.unknown):
            allowed.add(writer.row["mark"])
    assert row["mark"] in allowed, "a read missed a write, or saw one that was not saved"
