"""An import: troubled calls, a user who acts on their reports, and a last call in peace."""

from functools import partial
from math import log2

import redcap_async as ra
from redcap_async.testing import Sandbox
from tests.chaos.calls import Cancel
from tests.chaos.import_job import ImportJob
from tests.chaos.import_judge import judge_state
from tests.chaos.import_rows import FAT, key_of, make_rows, mark_of, spoil
from tests.chaos.network import Weather
from tests.chaos.sources import CHANGES, ONE_SHOT, REREADABLE
from tests.chaos.world import ID, KINDS, World


async def import_scene(stage):
    plots = {_storm: 24, _changed_source: 6, _changed_design: 3, _size_limit: 3, _fat_record: 1}
    await _play(stage, *stage.dice.choices(list(plots), plots.values()))


async def resend_scene(stage):
    """A scene of its own, so that even a few dozen seeds catch a client that doubles rows."""
    await _play(stage, _bad_network)


async def _play(stage, plot):
    stage.notes.append(plot.__name__)
    job = await plot(stage)
    if "checkpoint" in job.options:
        await _tamper(job)
    _act_on_report(job)
    if job.cures:
        job.options["on_invalid"] = "skip"
    if job.rows:
        await job.send(*(last := job.prepare()))
        job.judge(*last)
        stage.outcome.unknown += len(job.report.unknown)


def _job(stage, *, kind=None, records=None, shapes=(*REREADABLE, *REREADABLE, *ONE_SHOT), **fixed):
    dice = stage.dice
    world = World(Sandbox(), kind or dice.choice(KINDS))
    options = {
        "batch_size": dice.choice([None, 1, 2, 3, 4, 5]),
        "force_auto_number": stage.chance(0.5),
        "on_invalid": dice.choice(["raise", "skip"]),
        "validate": stage.chance(0.8),
    }
    if stage.chance(0.7):
        options["checkpoint"] = stage.folder / "checkpoint"
    stage.notes.append(world.kind)
    rows = make_rows(stage, world, records or dice.randint(5, 12))
    return ImportJob(stage, world, dice.choice(shapes), rows, options | fixed)


async def _storm(stage):
    dice, job = stage.dice, _job(stage)
    if stage.chance(0.45):
        checked_whole = job.options["validate"] and job.shape in REREADABLE
        job.cures = spoil(stage, job.rows, checked_whole=checked_whole)
        stage.notes.append(f"bad: {[row for row in job.rows if mark_of(row) in job.cures]}")
    for number in range(dice.randint(1, 3) if "checkpoint" in job.options else 1):
        if number:
            _act_on_report(job)
        weather = Weather(share=dice.choice([0, 0.2, 0.3, 0.4]), gzip=stage.chance(0.3))
        cancel = None
        if stage.chance(0.4):
            cancel = Cancel.draw(stage, 9, when_idle=not number and stage.chance(0.2))
        raises = job.shape in ONE_SHOT and job.rows and stage.chance(0.3)
        call, source = job.prepare(
            weather, cancel, raises_at=dice.randrange(len(job.rows)) if raises else None
        )
        others = _meddle(job, call) if not number and stage.chance(0.3) else None
        await job.send(call, source)
        job.judge(call, source)
        assert not others or others[-1] == _others(job), "a record outside the import was changed"
    return job


async def _bad_network(stage):
    """Many small writes and no other trouble, so that plenty of them end unclearly."""
    job = _job(stage, records=12, batch_size=1, force_auto_number=stage.chance(0.8))
    call, source = job.prepare(Weather(share=0.3))
    await job.send(call, source)
    job.judge(call, source)
    return job


async def _changed_source(stage):
    dice = stage.dice
    # The client reads some hundreds of rows at a time, so only a long source changes under it.
    long = {"kind": "classic", "records": 1100, "batch_size": 100} if stage.chance(0.03) else {}
    job = _job(stage, shapes=REREADABLE, **long)
    job.options["validate"] |= "checkpoint" not in job.options
    call, source = job.prepare(Weather(share=dice.choice([0, 0, 0.1])))
    change = partial(source.change, dice.choice(CHANGES), dice.randrange(len(job.rows)))
    call.before("write", dice.randint(1, 2), change, "the source changes")
    early = not long and stage.chance(0.7)
    stage.notes.append(f"{change.args}, {early=}")
    # A total is known only once the source has been read through.
    await job.send(call, source, progress=lambda now: early and now.total and change())
    job.judge(call, source)
    return job


async def _changed_design(stage):
    dice, undo = stage.dice, []
    if by_event := stage.chance(0.7):
        job = _job(stage, kind="longitudinal", validate=True)
    else:
        job = _job(stage, kind="classic", records=45, batch_size=3, on_invalid="skip")
    call, source = job.prepare()

    def delete_event():
        undo.append(job.world.delete_event())

    def refuse_everything():
        call.network.refuse = lambda rows: "Data entry is suspended in this project."

    call.before("write", dice.randint(1, 3), delete_event if by_event else refuse_everything)
    await job.send(call, source)
    for bring_back in undo:
        bring_back()
    refused = any(seen.kind == "write" and seen.status == 400 for seen in call.network.log)
    job.judge(call, source, refused_by_design=refused)
    assert call.error or not refused, "an import went on although the project refuses its rows"
    return job


async def _size_limit(stage):
    """Every record fits in a request, and no batch does."""
    job = _job(stage, records=12, batch_size=stage.dice.choice([None, 12]))
    for row in job.rows:
        row["remark" if "dose" in row else "note"] = "x" * 400
    call, source = job.prepare(Weather(request_limit=4000, resets=stage.chance(0.5)))
    await job.send(call, source)
    job.judge(call, source)
    return job


async def _fat_record(stage):
    dice, records = stage.dice, 200
    job = _job(stage, kind="classic", records=records, batch_size=50, on_invalid="skip")
    fat = job.rows[dice.randrange(records // 2)]
    fat["note"], job.fat = "x" * FAT, {mark_of(fat)}
    call, source = job.prepare(Weather(request_limit=FAT - 1000, resets=stage.chance(0.3)))
    await job.send(call, source)
    job.judge(call, source)
    tries = max(2, call.attempts) if call.weather.resets else 1
    assert call.network.counts["write"] <= (5 + tries) * log2(records) + 10, (
        "one fat record made an import's requests linear"
    )
    job.fat = set()
    return job


def _meddle(job, call):
    """Others work on records of their own. Returns those as they should be, the latest last."""
    world, dice = job.world, job.stage.dice
    world.populate(dice, ["other1", "other2"])
    states = [_others(job)]
    change = dice.choice([world.edit, world.delete, world.add_field, None])

    def meddle():
        change("other1") if change else world.rename("other1", "other3")
        states.append(_others(job))

    call.before("write", dice.randint(1, 3), meddle)
    return states


def _others(job):
    rows = job.world.sandbox.records(job.world.token)
    return [row for row in rows if row[ID].startswith("other")]


def _act_on_report(job):
    """Whatever the contract lets a user change before the next call."""
    stage, report, dice = job.stage, job.report, job.stage.dice
    if "checkpoint" not in job.options:
        job.start_over()
    if report and stage.chance(0.6):
        free = {r.record.lower() for r in report.rejected} - {r.lower() for r in report.unknown}
        marks = {mark_of(row) for row in job.read if key_of(row) in free} & job.cures.keys()
        remove = stage.chance(0.4)
        cures = {mark: job.cures.pop(mark) for mark in sorted(marks)}
        cures = dict.fromkeys(cures) if remove else cures
        job.rows = list(filter(None, (cures.get(mark_of(row), row) for row in job.rows)))
        stage.notes.append(f"{'removed' if remove else 'corrected'}: {list(cures)}")
    if stage.chance(0.1):
        name = f"late{len(stage.notes)}"
        job.rows.insert(dice.randint(0, len(job.rows)), job.world.row(name, 0))
        stage.notes.append(f"added: {name}")
    if stage.chance(0.3) and len(job.rows) < 40:
        job.options["batch_size"] = dice.choice([None, 1, 2, 7])
    if stage.chance(0.15):
        job.options["on_invalid"] = "raise" if job.options["on_invalid"] == "skip" else "skip"


async def _tamper(job):
    """What the contract does not let a user change."""
    stage, report = job.stage, job.report
    if not (report and report.ids and stage.chance(0.25)):
        return
    saved = [
        r for r in job.rows[: len(job.read)] if report.auto_ids.get(r[ID], r[ID]) in report.ids
    ]
    victim, how = stage.dice.choice(saved), stage.dice.choice(["option", "edit", "remove", "all"])
    edited = victim | {"dose" if "dose" in victim else "mark": "unchecked"}
    rows = {
        "option": job.rows,
        "edit": [edited if row is victim else row for row in job.rows],
        "remove": [row for row in job.rows if row is not victim],
        "all": [],
    }[how]
    stage.notes.append(f"tampered: {how}, {mark_of(victim)}")
    call, source = job.prepare(rows=rows)
    await job.send(call, source, **({"overwrite": True} if how == "option" else {}))
    judge_state(job.rows, job.stored())
    if source.one_shot and how != "option":  # it shows its change only when read that far
        assert call.error, "a resume took a change to what was saved"
    else:
        assert isinstance(call.error, ra.InputError) and not call.network.counts["write"], (
            "a resume took a change to what was saved"
        )
    job.report = None
