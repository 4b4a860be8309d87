"""The seeded study that every benchmark moves, and digests that show it arrived whole."""

import hashlib
import random
from dataclasses import astuple, dataclass
from datetime import date, timedelta
from pathlib import Path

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
TICKS = ("signs___1", "signs___2", "signs___3")
# The id, the note, the checkbox and the form's status.
_FIXED_COLUMNS = 6
_MOST_DISTINCT_CELLS = 4_000_000


@dataclass(frozen=True)
class Study:
    """A project, and how slowly the server answers for it. Its token says all of this."""

    records: int = 20_000
    columns: int = 200
    request_ms: int = 0
    cell_us: int = 0
    number: int = 1
    """The project's id."""
    files: int = 0
    """How many of the first records have an attachment."""
    has_misfits: int = 0
    """Whether all fields are for integers, and the first record has a word in each."""

    @property
    def token(self):
        return "x".join(map(str, astuple(self))).ljust(32, "_")

    @classmethod
    def of(cls, token):
        return cls(*map(int, token.rstrip("_").split("x")))

    def metadata(self):
        fields = [
            _field("record_id", "text"),
            *(_field(name, *kind[:3]) for name, kind in self._kinds()),
            _field("note", "notes"),
            _field("signs", "checkbox", "", "1, Cough | 2, Fever | 3, Rash"),
        ]
        return fields + [_field("scan", "file")] * bool(self.files)

    @property
    def distinct(self):
        """The study whose rows this one has. If it has more records, they come again."""
        count = _MOST_DISTINCT_CELLS // self.columns if self.records > 1000 else 1000
        return Study(count, self.columns, files=self.files, has_misfits=self.has_misfits)

    def lines(self, folder):
        """Return the distinct rows as JSON. They are made once, and kept in the folder."""
        path = Path(folder, f"{self.distinct.token}.jsonl")
        if not path.exists():
            path.write_bytes(b"\n".join(map(orjson.dumps, self.distinct._rows())))
        return path.read_bytes().splitlines()

    def _kinds(self):
        kinds = KINDS[:1] if self.has_misfits else KINDS
        count = self.columns - _FIXED_COLUMNS
        return [(f"field_{n + 1:04}", kinds[n % len(kinds)]) for n in range(count)]

    def _rows(self):
        """Half of the cells are blank, and one note in a hundred has a line break."""
        dice, kinds = random.Random(0), self._kinds()
        for number in range(1, self.records + 1):
            cells = {name: kind[3](dice) if dice.random() < 0.5 else "" for name, kind in kinds}
            if self.has_misfits and number == 1:
                cells = dict.fromkeys(cells, "refused")
            gap = "\n" if number % 100 == 0 else " "
            cells["note"] = f"seen today.{gap}{dice.choice(WORDS)}"
            cells |= {name: dice.choice("0001") for name in TICKS}
            if self.files:
                cells["scan"] = "scan.pdf" if number <= self.files else ""
            yield {"record_id": str(number), **cells, "data_complete": "2"}


def _field(name, kind, validation="", choices=""):
    return {
        "field_name": name,
        "form_name": "data",
        "field_type": kind,
        "field_label": name.title(),
        "text_validation_type_or_show_slider_number": validation,
        "select_choices_or_calculations": choices,
    }


def scan(record):
    return random.Random(int(record)).randbytes(50_000)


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
