import pytest

from tests.support import classic_project, field, tapped

FIELDS = [
    *(field("note"), field("age", validation="integer"), field("dose", validation="number")),
    field("temp", validation="number"),
    field("height", validation="number_comma_decimal"),
    field("exact", validation="number_2dp"),
    *(field("born", validation="date_dmy"), field("seen", validation="datetime_ymd")),
    *(field("lap", validation="time_mm_ss"), field("woke", validation="time")),
    field("arm", "radio", choices="1, A | 2, B"),
    field("race", "checkbox", choices="1, One | 2, Two"),
    field("dx", choices="BIOPORTAL:ICD10"),
]


class Study:
    """A classic project with one field of each kind, and the requests that it was sent."""

    def __init__(self, sandbox, token, folder):
        self.redcap, self.tap = tapped(sandbox, token)
        self.project = sandbox._project(token)
        self._sandbox, self._token, self._folder = sandbox, token, folder

    def stored(self, name):
        return {row["record_id"]: row[name] for row in self._sandbox.records(self._token)}

    def file(self, text):
        (self._folder / "a.csv").write_text(text, encoding="utf-8")
        return self._folder / "a.csv"

    async def holding(self, record, **values):
        """Store values that need not fit their fields, as an older design may have allowed."""
        await self.redcap.import_records([{"record_id": record}], validate=False)
        (row,) = self.project.records[record.lower()].rows.values()
        row.update(values)
        self.tap.forms.clear()


@pytest.fixture
async def study(sandbox, tmp_path):
    return Study(sandbox, await classic_project(sandbox, *FIELDS), tmp_path)
