"""One import over all of its calls: what it has been told, and what it may do."""

import redcap_async as ra
from tests.chaos import import_judge
from tests.chaos.calls import Call, SourceError
from tests.chaos.import_rows import key_of, mark_of, refusal
from tests.chaos.network import Weather
from tests.chaos.sources import Source
from tests.chaos.world import INSTANCE


class ImportJob:
    def __init__(self, stage, world, shape, rows, options):
        self.stage, self.world, self.shape = stage, world, shape
        self.rows, self.options = rows, options
        self.cures = {}
        """The marks of the bad rows, each to its sound row, or to None if it has to go."""
        self.fat = set()
        self.report = None
        """Of the last call, if it gave one."""
        self.read = []
        self._earlier = set()
        self._offered = set()
        self._disturbed = self._raced = False

    def prepare(self, weather=None, cancel=None, *, rows=None, raises_at=None):
        rows = self.rows if rows is None else rows
        source = Source(self.shape, rows, self.stage.folder, raises_at=raises_at)
        call = Call(self.stage, self.world.sandbox, self.world.token, weather or Weather(), cancel)
        call.bound("write", len(rows))
        call.network.refuse = refusal
        return call, source

    async def send(self, call, source, **changes):
        options = self.options | changes
        shown = {name: value for name, value in options.items() if name != "progress"}
        self.stage.notes.append(f"{len(source.rows)} rows as {self.shape}: {shown}")
        await call.make(lambda r: r.import_records(source.given, **options), tidy=source.close)
        self._offered |= {mark_of(row) for seen in call.network.log for row in seen.rows}
        self._disturbed |= bool(call.cancelled or call.weather.share or call.weather.resets)
        # A batch is noted before it leaves, and a cancellation can fall in between.
        self._raced |= call.cancelled and not call.cancel.when_idle
        self.report = getattr(call.error, "report", call.value)
        self.read = source.rows[: source.read]
        if report := self.report:
            self.stage.notes.append(f"  {report}, {report.unknown=}, {report.partial=}")

    def stored(self):
        rows = self.world.sandbox.records(self.world.token)
        marked = [row for row in rows if not mark_of(row).startswith("other")]
        return [row for row in marked if mark_of(row) not in self._earlier]

    def start_over(self):
        """With no checkpoint, a user imports again only the records that are not there."""
        saved = set(map(mark_of, self.stored()))
        begun = {key_of(row) for row in self.rows if mark_of(row) in saved}
        self.rows = [row for row in self.rows if key_of(row) not in begun]
        self._earlier |= saved
        self._disturbed = self._raced = False

    def judge(self, call, source, *, refused_by_design=False):
        stored, report, error = self.stored(), self.report, call.error
        import_judge.judge_state(self.rows, stored)
        if call.cancelled:
            return
        troubled = not call.weather.is_fair or source.changed or source.error
        reason = error.__cause__ if error and report else error
        assert source.changed or not isinstance(reason, ra.InputError), "a sound call was refused"
        if report is None:
            assert not call.network.counts["write"], "an error after a write has no report"
            assert troubled, "an import raised with nothing in its way"
            return
        import_judge.judge_report(self.read, stored, report, source.rows[source.read :])
        # An empty reply is also how REDCap says that a row is too big for it.
        crashed = {mark_of(r) for seen in call.network.log if seen.got_nothing for r in seen.rows}
        bad = self.cures.keys() | self.fat | crashed
        if not refused_by_design:
            import_judge.judge_rejections(source, report, bad)
        self._judge_unknown()
        skips = self.options["on_invalid"] == "skip"
        if error is None:
            assert not source.error, "the source's exception was swallowed"
            assert not report.unknown and (skips or not report.rejected), (
                "an import returned although records are not saved"
            )
            import_judge.judge_ending(self.rows, report, may_be_unknown=set())
            return
        if source.error and call.weather.is_fair and not (bad or self._disturbed):
            assert isinstance(error.__cause__, SourceError), "the source's error is not the cause"
        unsafe = self._unsafe_to_resend()
        # A reset is unclear, so only by resending can a client find that size is the cause.
        stuck = call.weather.resets and (unsafe or self.fat or call.attempts == 1)
        if not (troubled or stuck or refused_by_design or (report.rejected and not skips)):
            assert report.unknown, "an import raised with nothing in its way"
            # A row that is refused when it is resent stays in doubt.
            refusable = {key_of(row) for row in self.rows if mark_of(row) in bad}
            import_judge.judge_ending(self.rows, report, may_be_unknown=unsafe | refusable)

    def _judge_unknown(self):
        unknown = {name.lower() for name in self.report.unknown}
        offered = {key_of(row) for row in self.rows if mark_of(row) in self._offered}
        assert self._disturbed or not unknown, "a record is unknown although every reply was clear"
        assert self._raced or unknown <= offered, "a record that never left is unknown"

    def _unsafe_to_resend(self):
        auto = self.options["force_auto_number"]
        return {key_of(row) for row in self.rows if auto or row.get(INSTANCE) == "new"}
