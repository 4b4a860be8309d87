"""Made the files beside it. Run it with the release that wrote version 1 on the path.

Each import is killed as its third batch arrives, after the server has saved that batch.
"""

import asyncio
import datetime
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pandas as pd
import xlsxwriter

import redcap_async as ra
from redcap_async.testing import Sandbox
from tests.support import Tap, classic_project, field, is_import, session

HERE = Path(__file__).parent
HEADER = ["record_id", "name", "weight", "seen"]
SOURCES = ["rows.csv", "rows.xlsx", "rows.parquet", "frame"]


def cells(n):
    return [f"p{n}", f"Person {n}", -999 if n % 5 == 0 else 60 + n / 2, datetime.date(2024, 1, n)]


def frame():
    return pd.DataFrame(map(cells, range(1, 21)), columns=HEADER).set_index("record_id")


def source(name):
    return frame() if name == "frame" else HERE / name


async def project(sandbox):
    fields = [field("name"), field("weight", validation="number_1dp")]
    token = await classic_project(sandbox, *fields, field("seen", validation="date_ymd"))
    sandbox._project(token).info["missing_data_codes"] = "-999, Unknown"
    return token


def write_sources():
    # The header comes again among the rows that get saved, and among those that do not.
    grid = [["Visits"], HEADER, *map(cells, range(1, 21))]
    grid[15:15] = grid[4:4] = [HEADER]
    (HERE / "rows.csv").write_text("".join(";".join(map(str, row)) + "\n" for row in grid))
    with xlsxwriter.Workbook(HERE / "rows.xlsx", {"default_date_format": "yyyy-mm-dd"}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(grid):
            sheet.write_row(number, 0, row)
    frame().to_parquet(HERE / "rows.parquet")


async def import_until_killed(name, auto):
    async def kill(form, send):
        if is_import(form) and len(tap.imports) == 3:
            await send()
            stem.with_name(f"{stem.name}.json").write_text(json.dumps(sandbox.records(token)))
            os.kill(os.getpid(), signal.SIGKILL)

    sandbox, stem = Sandbox(), HERE / f"{name}.{'auto' if auto else 'plain'}"
    token, tap = await project(sandbox), Tap(sandbox, kill)
    redcap = session(token=token, http_client=httpx.AsyncClient(transport=tap), concurrency=1)
    options = {"on_invalid": "skip", "batch_size": 3, "force_auto_number": auto}
    await redcap.import_records(source(name), checkpoint=f"{stem}.checkpoint", **options)


if __name__ == "__main__" and sys.argv[1:]:
    asyncio.run(import_until_killed(sys.argv[1], sys.argv[2] == "True"))
elif __name__ == "__main__":
    assert not hasattr(ra, "imports"), "this is a later release"
    write_sources()
    for arguments in ((name, str(auto)) for name in SOURCES for auto in (False, True)):
        assert subprocess.run([sys.executable, __file__, *arguments]).returncode == -9
