"""The seeded study that every benchmark moves, and digests that show it arrived whole."""

import hashlib
import random
from datetime import date, timedelta

import orjson

WORDS = ("mild", "stable", "left knee", "follow-up due", "no change", 'said "fine"', "naïve")
DAYS = [str(date(1950, 1, 1) + timedelta(n)) for n in range(27_000)]
# Field type, validation, choices, and how a value is drawn. The columns take these in turn.
KINDS = [
    ("text", "integer", "", lambda dice: str(dice.randrange(1000))),
    ("text", "number", "", lambda dice: str(round(dice.uniform(0, 300), 2))),
    ("text", "date_ymd", "", lambda dice: dice.choice(DAYS)),
    ("radio", "", "1, A | 2, B | 3, C | 4, D | 5, E", lambda dice: dice.choice("12345")),
    ("yesno", "", "", lambda dice: dice.choice("01")),
    ("text", "", "", lambda dice: f"{dice.choice(WORDS)}, {dice.choice(WORDS)}"),
]


DOSE = {"field_name": "dose", "form_name": "doses", "field_type": "text"}
# A project with this many columns has nothing but a file in each record.
FILES_ONLY = 1
FILE_FIELDS = [
    {"field_name": name, "form_name": "data", "field_type": kind}
    for name, kind in (("record_id", "text"), ("scan", "file"))
]


def scan(record):
    return random.Random(int(record)).randbytes(50_000)


def metadata(columns):
    """With the form's status column, an export has `columns` columns."""
    kinds = [KINDS[-1], *(KINDS[n % len(KINDS)] for n in range(columns - 2))]
    return [
        {
            "field_name": f"field_{n:04}" if n else "record_id",
            "form_name": "data",
            "field_type": kind,
            "field_label": f"Field {n}",
            "text_validation_type_or_show_slider_number": validation,
            "select_choices_or_calculations": choices,
        }
        for n, (kind, validation, choices, _) in enumerate(kinds)
    ]


def rows(records, columns):
    """Half of the cells are blank."""
    dice = random.Random(0)
    names = [field["field_name"] for field in metadata(columns)[1:]]
    draws = [(name, KINDS[n % len(KINDS)][3]) for n, name in enumerate(names)]
    for number in range(1, records + 1):
        cells = {name: draw(dice) if dice.random() < 0.5 else "" for name, draw in draws}
        yield {"record_id": str(number), **cells, "data_complete": "2"}


def stretched(lines, records):
    """More records than there are prepared lines: the lines again, under new ids."""
    for index in range(records):
        yield renumbered(lines, index + 1)


def renumbered(lines, number):
    line = lines[(number - 1) % len(lines)]
    return b'{"record_id":"%d"%s' % (number, line[line.index(b",") :])


class Digest:
    """Of rows in order, with their columns in order."""

    def __init__(self, rows=()):
        self._hash = hashlib.sha256()
        for row in rows:
            self.add(row)

    def add(self, row):
        self._hash.update(orjson.dumps(row))

    def __str__(self):
        return self._hash.hexdigest()


def stored_digest(rows):
    """Of what an import would store: blanks and the order of rows do not count."""
    filled = (orjson.dumps({name: value for name, value in row.items() if value}) for row in rows)
    return str(sum(int.from_bytes(hashlib.sha256(line).digest()) for line in filled))


def without_point_zero(row):
    return {name: value.removesuffix(".0") for name, value in row.items()}
