"""Reports, attachments and PDFs, which come in one reply."""

from redcap_async.testing import Sandbox
from redcap_async.testing.redcap.form import File
from tests.chaos.calls import Call, Cancel
from tests.chaos.network import Weather
from tests.chaos.world import ALARMS, EVENTS, KINDS, World


async def download_scene(stage):
    dice = stage.dice
    world = World(Sandbox(), dice.choice(KINDS), dice.choice(["Note", *ALARMS]))
    world.populate(dice, [str(n) for n in range(1, 7)])
    for make in (_report, dice.choice([_attachment, _pdf])):
        fetch, expected = make(stage, world)
        # Nothing could show that a plain CSV or file was cut while HTTP's framing is whole.
        weather = Weather(dice.choice([0, 0.3, 0.6]), hidden_cuts=False, gzip=stage.chance(0.5))
        weather.always = dice.choice([None, None, None, "gzip_cut", "empty"])
        cancel = Cancel.draw(stage, 1) if stage.chance(0.1) else None
        call = await Call(stage, world.sandbox, world.token, weather, cancel).make(fetch)
        assert not (call.error and weather.is_fair), "a download raised with nothing in its way"
        if call.value is None:
            assert call.cancelled or not any(stage.folder.iterdir()), (
                "a failed download left a file"
            )
            call = await Call(stage, world.sandbox, world.token).make(fetch)
            assert not call.error, "a download raised with nothing in its way"
        assert call.value == expected, f"the export differs: the {make.__name__[1:]} is not whole"


def _report(stage, world):
    world.project.reports["1"] = {"title": "Everything"}
    names = ("raw_or_label", "raw_or_label_headers")
    options = {name: stage.dice.choice(["raw", "label"]) for name in names}
    stage.notes.append(f"report: {options}")
    rows = world.rows("report", report_id="1", rawOrLabel=options["raw_or_label"])
    if options["raw_or_label_headers"] == "label":
        labels = world.labels("report", report_id="1")
        rows = [{labels[name]: value for name, value in row.items()} for row in rows]
    return lambda redcap: redcap.export_report(1, **options), rows


def _attachment(stage, world):
    dice, record = stage.dice, world.project.records["1"]
    content = dice.choice([dice.randbytes(3000), b"1,2,3\n" * 2000, dice.choice(ALARMS).encode()])
    record.files[next(iter(record.rows)), "scan"] = File("scan.dat", "text/plain", content)
    place = {"event": EVENTS[0]} if world.kind == "longitudinal" else {}
    return _either_way(stage, "file", "1", "scan", **place), content


def _pdf(stage, world):
    return _either_way(stage, "pdf", record="1"), world.ask("pdf", record="1")


def _either_way(stage, what, *args, **options):
    async def into_memory(redcap):
        return (await getattr(redcap, f"export_{what}")(*args, **options)).content

    async def to_disk(redcap):
        saved = await getattr(redcap, f"download_{what}")(*args, stage.folder / what, **options)
        return saved.path.read_bytes()

    return stage.dice.choice([into_memory, to_disk])
