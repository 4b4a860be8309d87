"""An export of a project that people are working in, and then one in peace if that one failed."""

import csv
import json
from math import log2

import redcap_async as ra
from redcap_async.testing import Sandbox
from tests.chaos import export_judge
from tests.chaos.calls import Call, Cancel
from tests.chaos.network import Weather
from tests.chaos.world import ALARMS, ID, KINDS, World, numbered

_LIMIT = 40_000
_WAYS = ("list", "list", "list", "stream", "stream", "csv", "csv", "csv", "jsonl", "abandoned")


async def export_scene(stage):
    dice = stage.dice
    job = _fat_record(stage) if (fat := stage.chance(0.02)) else _ordinary(stage)
    weather = Weather(reply_limit=_LIMIT) if fat else _weather(job)
    cancel = Cancel.draw(stage, 8) if not fat and stage.chance(0.12) else None
    call = job.prepare(weather, cancel)
    if not fat and stage.chance(0.5):
        for record in dice.sample(job.records, dice.randint(1, 3)):
            job.schedule_change(call, record)
    await job.run(call)
    if fat:
        most = 6 * log2(len(job.records)) + 10
        assert call.network.counts["fetch"] <= most, (
            "one fat record made an export's requests linear"
        )
    if weather.short_record and call.error and not weather.share:
        assert isinstance(call.error, ra.ExportIncompleteError), "dropped rows gave the wrong error"
    if call.value is None:
        await job.run(job.prepare(Weather(gzip=weather.gzip)))


def _ordinary(stage):
    dice = stage.dice
    world = World(Sandbox(), dice.choice(KINDS), dice.choice(["Note", "Note", *ALARMS]))
    records = [dice.choice(["", "s", "S"]) + str(n) for n in range(1, dice.randint(8, 16))]
    records += [dice.choice(ALARMS)] * stage.chance(0.2)
    world.populate(dice, records)
    options = {
        "batch_size": dice.choice([None, 1, 2, 3, 3, 5]),
        "wire": dice.choice(["json", "csv", None]),
    }
    for name in ("raw_or_label", "raw_or_label_headers"):
        if stage.chance(0.25):
            options[name] = "label"
    if stage.chance(0.2):
        chosen = [dice.choice([name, name.swapcase()]) for name in dice.sample(records, 6)]
        options["records"] = [*chosen, "nobody"]
    if stage.chance(0.2):
        options |= dice.choice([{"fields": ["note", "dose"]}, {"forms": ["form_1"]}])
    return _Export(stage, world, records, options, dice.choice(_WAYS))


def _fat_record(stage):
    """It fits in a reply only a form at a time."""
    dice, world = stage.dice, World(Sandbox(), "classic")
    records = [str(n) for n in range(1, 201)]
    world.populate(dice, records)
    half = "x" * (_LIMIT * 6 // 10)
    world.save([{ID: dice.choice(records[:50]), "note": half, "remark": half}])
    options = {"batch_size": 50, "wire": dice.choice(["json", "csv"])}
    return _Export(stage, world, records, options, "list")


def _weather(job):
    stage, dice = job.stage, job.stage.dice
    weather = Weather(share=dice.choice([0, 0, 0.1, 0.2, 0.3]), gzip=stage.chance(0.3))
    # With fields chosen, a real server may leave out rows that hold none of them.
    # And a small read has no list of rows to hold its reply against.
    is_small = "records" in job.options and not job.options["batch_size"]
    if whole := not (job.options.keys() & {"fields", "forms"} or is_small):
        weather.passing += ("rows", "rows")
    if (roll := dice.random()) < 0.15:
        weather.cut_at = dice.randint(60, 700)
        weather.cut_at_line_end, weather.cut_json = stage.chance(0.4), stage.chance(0.3)
    elif roll < 0.22 and whole:
        weather.short_record = dice.choice(job.records)
    elif roll < 0.26:
        weather.always = dice.choice(["gzip_cut", "empty"])
    elif roll < 0.34:
        weather.reply_limit = 2000  # any one record fits
    return weather


class _Export:
    def __init__(self, stage, world, records, options, way):
        self.stage, self.world, self.records = stage, world, records
        self.options, self._way = options, way
        self._query = {name: options.get(name) for name in ("records", "fields", "forms")}
        if self._query["fields"] or self._query["forms"]:
            self._query["fields"] = [ID, *options.get("fields", ())]
        self._query["rawOrLabel"] = options.get("raw_or_label")
        stage.notes.append(f"{world.kind}, {len(records)} records, as {way}: {options}")

    def prepare(self, weather, cancel=None):
        self._states, self._renames, self._stream = [self.world.rows(**self._query)], [], None
        call = Call(self.stage, self.world.sandbox, self.world.token, weather, cancel)
        call.bound("fetch", len(self.options.get("records", self.records)))
        return call

    def schedule_change(self, call, record):
        dice, world = self.stage.dice, self.world
        ways = ["edit", "add_row", "remove_row", "delete", "rename", "rename", "add_field"]
        how = dice.choice(ways + ["delete_event"] * (world.kind == "longitudinal"))
        name = dice.choice(["0", "z"]) + f"renamed{self.records.index(record)}"

        def change():
            if how == "rename":
                world.rename(record, name)
                # A small read fetches with no list, and cannot know of an id that has gone.
                counts = call.network.counts
                self._renames.append((record, name, bool(counts["list"] and counts["fetch"])))
            elif how == "delete_event":
                world.delete_event()
            elif how != "add_row" or len(world.project.events) != 2:
                getattr(world, how)(record)
            self._states.append(world.rows(**self._query))

        kind, number = ("list", 1) if self.stage.chance(0.1) else ("fetch", dice.randint(1, 4))
        call.before(kind, number, change, f"{how} {record}")

    async def run(self, call):
        await call.make(self._export, tidy=self._close)
        assert not call.error or not call.weather.is_fair, (
            "an export raised with nothing in its way"
        )
        if (rows := call.value) is None or self._way == "abandoned":
            return
        states = self._states
        if rows and "raw_or_label_headers" in self.options:
            labels = self.world.labels(**self._query)
            # Where the record that would show the server's labels is gone, names may stand in.
            assert len(states) > 1 or call.warnings or list(rows[0]) == list(labels.values()), (
                "the export differs: in its label headers"
            )
            rows = export_judge.with_names(rows, labels)
        export_judge.judge_columns(rows, states, streamed=self._way == "stream")
        export_judge.judge_rows(rows, states)
        for old, new, was_listed in self._renames:
            if any(row[ID] == old for row in states[0]):
                export_judge.judge_rename(
                    *(rows, states, old, new),
                    was_listed=was_listed,
                    warned=bool(call.warnings),
                    of_all_records="records" not in self.options,
                )

    async def _export(self, redcap):
        if self._way == "list":
            return await redcap.export_records(**self.options)
        if self._way in ("stream", "abandoned"):
            self._stream, rows = self._relay(redcap), []
            async for row in self._stream:
                rows.append(row)
                if self._way == "abandoned" and len(rows) == 2:
                    break
            return rows
        path = self.stage.folder / f"records.{self._way}"
        try:
            done = await redcap.download_records(path, **self.options)
        except ra.RedcapError:
            assert not path.exists(), "a failed download left a file"
            raise
        rows = _read(path)
        assert done.rows == len(rows), "the export differs: from its own count"
        return rows

    async def _relay(self, redcap):
        async with redcap.stream_records(**self.options) as rows:
            async for row in rows:
                yield row

    async def _close(self):
        if self._stream:
            await self._stream.aclose()


def _read(path):
    if path.suffix == ".jsonl":
        return [json.loads(line) for line in path.read_bytes().splitlines()]
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *lines = csv.reader(file)
    return [dict(zip(numbered(header), line, strict=True)) for line in lines]
