"""Imports and exports under seeded faults, judged by the sandbox's final state.

Every row carries a mark that no other row has, so a lost or doubled row shows in a count.
"""

import random
from collections import Counter
from dataclasses import dataclass

import anyio

import redcap_async as ra
from redcap_async.testing import Faults, Sandbox
from tests.support import classic_project, field

EVENTS = ["event_1_arm_1", "visit_2_arm_1", "visit_3_arm_1"]


@dataclass
class Outcome:
    requests: int
    faults: int
    cancellations: int
    unknown: int


async def build(sandbox, kind):
    token = await classic_project(sandbox, field("mark"), field("dose", form="doses"))
    async with sandbox.connect(token) as redcap:
        if kind == "longitudinal":
            await redcap.import_events([{"event_name": f"Visit {n}"} for n in (2, 3)])
            pairs = [{"unique_event_name": event, "form": "form_1"} for event in EVENTS]
            await redcap.import_instrument_event_mappings(pairs)
        elif kind == "repeating":
            await redcap.import_repeating_instruments_events([{"form_name": "doses"}])
    return token


def make_rows(dice, kind):
    rows, new = [], dice.random() < 0.5
    for turn in range(1 if kind == "classic" else 3):
        for number in range(1, 25):
            row, mark = {"record_id": f"s{number}"}, f"s{number}/{turn}"
            if kind == "repeating" and turn:
                instance = "new" if new else str(turn)
                row |= {"redcap_repeat_instrument": "doses", "redcap_repeat_instance": instance}
            elif kind == "longitudinal":
                row["redcap_event_name"] = EVENTS[turn]
            rows.append(row | {"dose" if kind == "repeating" and turn else "mark": mark})
    return sorted(rows, key=lambda row: row["record_id"]) if dice.random() < 0.5 else rows


def mark_of(row):
    return row.get("mark") or row["dose"]


def judge(rows, stored, report):
    marks = Counter(map(mark_of, stored))
    assert max(marks.values(), default=1) == 1, "a row was doubled"
    homes, sent = {}, {}
    for row in stored:
        homes.setdefault(mark_of(row).partition("/")[0], set()).add(row["record_id"])
    assert all(len(ids) == 1 for ids in homes.values()), "a record was split"
    assert len(homes) == len({row["record_id"] for row in stored}), "records were merged"
    for row in rows:
        sent.setdefault(row["record_id"], []).append(mark_of(row) in marks)
    for record, present in sent.items():
        assert present == sorted(present, reverse=True), "a later row passed an earlier one"
        saved_as = report.auto_ids.get(record, record)
        if saved_as in report.ids:
            assert all(present), "a row that is reported saved was lost"
            assert homes[record] == {saved_as}, "a record is reported under the wrong id"
        elif record in report.partial:
            assert any(present) and not all(present), "a record is wrongly called partial"
        elif record not in report.unknown:
            assert not any(present), "a saved row is not reported"
    assert not report.rejected


async def cancelled_after(sandbox, requests, call):
    """The call's result, or None if it was cancelled first."""
    limit, results = sandbox.traffic.requests + requests, []

    async def watch(scope):
        while sandbox.traffic.requests < limit:
            await anyio.lowlevel.checkpoint()
        scope.cancel()

    async with anyio.create_task_group() as group:
        group.start_soon(watch, group.cancel_scope)
        try:
            results.append(await call())
        except ra.RedcapError as error:
            results.append(error)
        group.cancel_scope.cancel()
    return results[0] if results else None


async def run(seed, folder):
    dice = random.Random(seed)
    kind = ("classic", "longitudinal", "repeating")[seed % 3]
    sandbox = Sandbox()
    token, rows = await build(sandbox, kind), make_rows(dice, kind)
    before = sandbox.traffic.requests
    sandbox.faults = Faults.mixed(0.2, seed=seed, stall_seconds=60)
    retry = ra.RetryPolicy(attempts=dice.choice([2, 8]), initial_wait=0, max_wait=0)
    options = {"batch_size": dice.randint(1, 5), "force_auto_number": seed % 2 == 1}
    options["checkpoint"] = folder / f"{seed}.checkpoint"
    cancellations, report = 0, None
    async with sandbox.connect(token, retry=retry, timeout=0.001) as redcap:
        for attempt in range(200):
            budget = dice.randint(3, 30) if attempt < 3 and dice.random() < 0.6 else 10**9
            result = await cancelled_after(
                sandbox, budget, lambda: redcap.import_records(rows, **options)
            )
            cancellations += result is None
            report = getattr(result, "report", result)
            if isinstance(report, ra.ImportReport):
                judge(rows, sandbox.records(token), report)
                if result is report or result.__cause__ is None:
                    break
        assert report.count + len(report.unknown) == 24, "the import never finished"

        exports = 0
        while exports < 2:
            wire, budget = ("json", "csv")[exports], dice.choice([5, 10**9, 10**9])
            result = await cancelled_after(
                sandbox, budget, lambda w=wire: redcap.export_records(batch_size=3, wire=w)
            )
            cancellations += result is None
            if isinstance(result, list):
                assert result == sandbox.records(token), "the export differs from the project"
                exports += 1
    traffic = sandbox.traffic
    return Outcome(traffic.requests - before, traffic.faults, cancellations, len(report.unknown))
