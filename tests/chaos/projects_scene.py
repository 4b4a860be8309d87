"""export_projects: one night's run is whole, and the next night's is interrupted and resumed."""

import redcap_async as ra
from redcap_async.testing import Sandbox
from tests.chaos.calls import Call, Cancel
from tests.chaos.network import Weather
from tests.chaos.world import KINDS, World
from tests.support import read_csv


async def projects_scene(stage):
    dice, sandbox = stage.dice, Sandbox()
    worlds = {name: World(sandbox, dice.choice(KINDS)) for name in "abc"}
    for world in worlds.values():
        world.populate(dice, "123")

    async def night(weather, cancel=None, *, resume=False):
        def job(redcap):
            sessions = {name: redcap.with_token(world.token) for name, world in worlds.items()}
            return ra.export_projects(sessions, stage.folder, resume=resume)

        call = await Call(stage, sandbox, worlds["a"].token, weather, cancel).make(job)
        assert not (call.error and weather.is_fair), "projects failed with nothing in their way"
        if call.cancelled:
            return call, {}
        report = getattr(call.error, "report", call.value)
        assert report and sorted([*report.exported, *report.failed]) == list(worlds), (
            "a project is neither exported nor failed"
        )
        for error in report.failed.values():
            assert isinstance(error, ra.RedcapError), f"{type(error).__name__} failed a project"
        for name, done in report.exported.items():
            rows = sandbox.records(worlds[name].token)
            assert read_csv(done.path) == rows, (
                "the export differs: a project's file is not current"
            )
            assert done.rows == len(rows), "the export differs: from its own count"
        return call, report.exported

    if stage.chance(0.8):
        await night(Weather())
        for world in worlds.values():
            world.edit("1")
        stage.outcome.changes += len(worlds)
    cancel = Cancel.draw(stage, 12) if stage.chance(0.7) else None
    _, finished = await night(Weather(share=dice.choice([0, 0.3]) if cancel else 0.4), cancel)
    call, _ = await night(Weather(), resume=True)
    fetched = {seen.form["token"] for seen in call.network.log if seen.kind == "fetch"}
    assert fetched.isdisjoint(worlds[name].token for name in finished), (
        "a resume fetched a finished project again"
    )
