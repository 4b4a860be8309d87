"""Rows to import, some of them bad, and the server's words for those."""

from redcap_async.testing.redcap.wire import quoted
from tests.chaos.world import ALARMS, ID, INSTANCE, NOTES

FAT = 25_000
_ROW_WISE, _PROSE = "refused: ", "refused in prose"


def mark_of(row):
    return row.get("mark") or row.get("dose", "")


def key_of(row):
    return row[ID].lower()


def make_rows(stage, world, records):
    dice = stage.dice
    names = [f"s{number}" for number in range(1, records + 1)]
    if stage.chance(0.25):
        names[dice.randrange(records)] = dice.choice(ALARMS)
    new, respelt = dice.choice([0, 0.1, 1]), dice.choice([0, 0, 0.3])
    notes = [note for note in NOTES if "\n" not in note]  # a row's number is then its line
    rows = []
    for turn in range(1 if world.kind == "classic" else 3):
        for name in names:
            row = world.row(name, turn, note=dice.choice(notes))
            if stage.chance(respelt):
                row[ID] = name.upper()
            if INSTANCE in row and stage.chance(respelt):
                row[INSTANCE] = f"0{turn}"
            rows.append(row)
    renewed = {name.lower() for name in names if stage.chance(new)}
    for row in rows:
        if INSTANCE in row and key_of(row) in renewed:
            row[INSTANCE] = "new"
    return sorted(rows, key=key_of) if stage.chance(0.5) else rows


def spoil(stage, rows, *, checked_whole):
    """Makes a few rows bad. Returns their marks, each to the row as it should be, or to None."""
    dice, cures = stage.dice, {}
    records = list(dict.fromkeys(map(key_of, rows)))
    chosen = dice.sample(records, dice.randint(1, 2))
    for record in dict.fromkeys(chosen + [r for r in records if " " in r]):
        own = [row for row in rows if key_of(row) == record]
        how = dice.choice(["invalid", "row-wise", "prose", "twin"])
        if how == "twin" and checked_whole and own[-1].get(INSTANCE) != "new":
            # The same key in another spelling, with a value that disagrees.
            first, column = own[-1], "dose" if "dose" in own[-1] else "mark"
            twin = first | {column: f"{mark_of(first)} again"}
            twin |= {INSTANCE: f"0{first[INSTANCE]}"} if INSTANCE in first else {ID: record.upper()}
            rows.append(twin)
            cures |= {mark_of(first): first, mark_of(twin): None}
            continue
        value = _PROSE if how == "prose" else _ROW_WISE + dice.choice(["no", *ALARMS])
        for row in dice.sample(own, dice.randint(1, len(own))):
            cures[mark_of(row)] = dict(row)
            if how == "invalid" and "mark" in row:
                row["age"] = value
            else:
                row["remark" if "dose" in row else "note"] = value
    return cures


def refusal(rows):
    """By rules that the dictionary does not show, as a locked form is."""
    problems = []
    for row in rows:
        for name in ("note", "remark"):
            if (value := row.get(name, "")) == _PROSE:
                return f"The record {row[ID]} cannot be changed while it is under review."
            if value.startswith(_ROW_WISE):
                problems.append((row[ID], name, value, "This value is not allowed here."))
    return "\n".join(",".join(map(quoted, problem)) for problem in problems)
