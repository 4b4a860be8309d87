"""The source of one import call, in each of its shapes, and how it can go wrong."""

import csv
import json

from redcap_async.testing import Sandbox
from tests.chaos.calls import SourceError
from tests.chaos.world import ID, World

# A tidy file stays in columns. One that ends its lines in CR alone takes the row reader.
REREADABLE = ("list", "csv", "untidy csv")
ONE_SHOT = ("generator", "async", "relay")
CHANGES = ("shortened", "emptied", "replaced", "edited", "raising")


class Source:
    def __init__(self, shape, rows, folder, *, raises_at=None):
        self.rows = [dict(row) for row in rows]
        self.one_shot = shape in ONE_SHOT
        self.read = 0 if self.one_shot else len(rows)
        self.first_number = 2 if "csv" in shape else 1
        self.changed = False
        self.error = None
        self._raises_at = raises_at
        self._path = folder / "rows.csv" if "csv" in shape else None
        self._line_end = "\r" if shape == "untidy csv" else "\r\n"
        if self._path:
            self._write(self._path, rows)
        self.given = self._path or getattr(self, f"_{shape}")()

    def change(self, how, at):
        """Of a list or a file, from that row on."""
        if self.changed:
            return
        self.changed, rows = True, self.rows
        unchecked = [
            row | {name: f"unchecked {row[name]}" for name in ("mark", "dose") if name in row}
            for row in rows
        ]
        after = {
            "shortened": rows[:at],
            "emptied": [],
            "replaced": [row | {ID: f"x{row[ID]}"} for row in unchecked],
            "edited": rows[:at] + unchecked[at:],
        }.get(how)
        if not self._path:
            if how == "raising":
                self._raises_at = at
            elif how == "edited":
                for row, new in zip(list.__iter__(self.given), after, strict=True):
                    row.update(new)
            else:
                self.given[:] = after
        elif how == "raising":
            self._path.unlink()
        elif how == "replaced":
            self._write(self._path.with_suffix(".new"), after).replace(self._path)
        else:
            self._write(self._path, after)

    async def close(self):
        """Late, and from another task, as the garbage collector would."""
        if hasattr(self.given, "aclose"):
            await self.given.aclose()

    def _write(self, path, rows):
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(
                file,
                dict.fromkeys(name for r in self.rows for name in r),
                lineterminator=self._line_end,
            )
            writer.writeheader()
            writer.writerows(rows)
        return path

    def _pass(self, index, row):
        if index == self._raises_at:
            self.error = SourceError("The source failed.")
            raise self.error
        self.read = max(self.read, index + 1)
        return row

    def _list(self):
        source = self

        class Rows(list):
            def __iter__(self):
                return (source._pass(*pair) for pair in enumerate(super().__iter__()))

        return Rows(dict(row) for row in self.rows)

    def _generator(self):
        shared = {}  # as a cursor may give the same dict again and again
        for index, row in enumerate(self.rows):
            shared.clear()
            shared.update(self._pass(index, row))
            yield shared

    async def _async(self):
        for index, row in enumerate(self.rows):
            yield self._pass(index, dict(row))

    async def _relay(self):
        other = World(Sandbox(), "classic")
        other.save({ID: str(n), "note": json.dumps(row)} for n, row in enumerate(self.rows))
        async with (
            other.sandbox.connect(other.token) as redcap,
            redcap.stream_records(fields="note", batch_size=len(self.rows) // 3 + 1) as rows,
        ):
            async for row in rows:
                yield self._pass(int(row[ID]), json.loads(row["note"]))
