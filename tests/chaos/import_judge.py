"""Whether an import's report is true of what the project holds."""

from collections import Counter, defaultdict

from tests.chaos.import_rows import key_of, mark_of
from tests.chaos.world import ID, INSTANCE


def judge(rows, stored, report):
    """For an import of sound rows, all of which were read."""
    judge_state(rows, stored)
    judge_report(rows, stored, report)
    assert not report.rejected, "a sound record is reported rejected"


def judge_state(rows, stored):
    """What holds at any moment, with or without a report."""
    marks = Counter(map(mark_of, stored))
    assert max(marks.values(), default=1) == 1, "a row was doubled"
    given = {mark_of(row): row for row in rows}
    assert marks.keys() <= given.keys(), "a row that was never checked was saved"
    homes = defaultdict(set)
    for row in stored:
        sent = given[mark_of(row)]
        homes[key_of(sent)].add(key_of(row))
        same = all(row[name] == sent[name] for name in sent.keys() - {ID, INSTANCE})
        assert same, "a row was saved with other values"
        assert sent.get(INSTANCE, "new").lstrip("0") in ("new", row.get(INSTANCE)), (
            "a row was saved as another instance"
        )
    assert all(len(ids) == 1 for ids in homes.values()), "a record was split"
    assert len(homes) == len(set(map(key_of, stored))), "records were merged"


def judge_report(rows, stored, report, unread=()):
    """`unread` is the rest of a stream, of which an earlier run may have saved some."""
    home = {mark_of(row): row[ID] for row in stored}
    records = by_record(rows)
    listed = {"ids": report.ids, "partial": report.partial, "unknown": report.unknown}
    assert all(len(set(ids)) == len(ids) for ids in listed.values()), "an id is listed twice"
    known = {report.auto_ids.get(row[ID], row[ID]) for row in (*rows, *unread)}
    known |= {row[ID] for row in (*rows, *unread)}
    assert known.issuperset(name for ids in listed.values() for name in ids), (
        "the report lists an id that the source lacks"
    )
    for own in records.values():
        spellings = {row[ID] for row in own}
        new_ids = {report.auto_ids[name] for name in spellings if name in report.auto_ids}
        names = {"ids": new_ids or spellings, "partial": spellings, "unknown": spellings}
        states = [state for state, ids in listed.items() if not names[state].isdisjoint(ids)]
        present = [mark_of(row) in home for row in own]
        if states == ["ids"]:
            assert all(present), "a row that is reported saved was lost"
        assert present == sorted(present, reverse=True), "a later row passed an earlier one"
        assert len(states) <= 1, "a record is listed in two states"
        if not states:
            assert not any(present), "a saved row is not reported"
            continue
        (state,) = states
        if state == "partial":
            assert any(present) and not all(present), "a record is wrongly called partial"
        if state != "unknown":
            saved_as = {name.lower() for name in new_ids or spellings}
            assert saved_as == {home[mark_of(own[0])].lower()}, (
                "a record is reported under the wrong id"
            )
        whole = names[state] <= set(listed[state])
        assert whole and (not new_ids or spellings <= report.auto_ids.keys()), (
            "a spelling of an id is not reported"
        )
    assert report.count == len({name.lower() for name in report.ids}), "the count is not of records"


def judge_rejections(source, report, bad):
    """`bad` has the marks of the rows that can be refused."""
    records = {key_of(row) for row in source.rows if mark_of(row) in bad}
    for rejection in report.rejected:
        # An error in prose may name no record.
        assert records and rejection.record.lower() in {*records, ""}, (
            "a sound record is reported rejected"
        )
        if rejection.row is not None:
            index = rejection.row - source.first_number
            row = source.rows[index] if 0 <= index < len(source.rows) else {}
            assert mark_of(row) in bad and key_of(row) == rejection.record.lower(), (
                "a rejection names the wrong row"
            )
    places = [(r.row, r.field, r.message) for r in report.rejected if r.row is not None]
    assert len(set(places)) == len(places), "rejections of several rows name one"


def judge_ending(rows, report, *, may_be_unknown):
    """For an import that returned, or that nothing kept from its end."""
    saved = {name.lower() for name in report.ids}
    unknown = {name.lower() for name in report.unknown}
    rejected = {rejection.record.lower() for rejection in report.rejected}
    assert unknown <= may_be_unknown, "a record that is safe to resend was left unknown"
    for record, own in by_record(rows).items():
        is_saved = report.auto_ids.get(own[0][ID], record).lower() in saved
        assert is_saved or record in unknown | rejected, "the import ended with records not sent"


def by_record(rows):
    records = defaultdict(list)
    for row in rows:
        records[key_of(row)].append(row)
    return records
