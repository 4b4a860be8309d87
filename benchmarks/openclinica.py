"""A million items into OpenClinica and out again, as a stream: python -m benchmarks.openclinica

Each direction runs at two sizes, in a process of its own, against a loopback server in this one.
The server stores what it is sent and gives that back, and the client's checksums must agree. It
exits with 1 if a run takes 150 MB, or if ten times the items cost over eleven times the CPU.
"""

import argparse
import asyncio
import json
import re
import resource
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

MOST_MEGABYTES, MOST_GROWTH = 150, 11
VISITS, ROWS, ITEMS = 5, 4, 10
PER_PARTICIPANT = VISITS * ROWS * ITEMS
HEAD = b'<ODM xmlns:OpenClinica="http://www.openclinica.org/ns/odm_ext_v130/v3.1">'
DESIGN = (
    b'<Study OID="S"><MetaDataVersion><StudyEventDef OID="SE_VISIT" Repeating="Yes"/>'
    b'<FormDef OID="F_LABS"/><ItemGroupDef OID="IG_LABS" Repeating="Yes"/>'
    b"</MetaDataVersion></Study>"
)
LOG = (
    "SubjectKey,ParticipantID,StudyEventOID,StudyEventRepeatKey,FormOID,ItemGroupOID,"
    "ItemGroupRepeatKey,ItemOID,Type,Status,Timestamp,Message\n"
)
KEYS = re.compile(r' (SubjectKey|StudyEventRepeatKey|ItemGroupRepeatKey|ItemOID)="([^"]*)"')


class Handler(BaseHTTPRequestHandler):
    """Keeps each job's subjects in a file of the server's `folder`."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        job = f"{len(list(self.server.folder.iterdir())):06}"
        subjects = body[body.index(b"<SubjectData") : body.rindex(b"</ClinicalData>")]
        (self.server.folder / job).write_bytes(subjects)
        self.reply([f"job uuid: {job}".encode()])

    def do_GET(self):
        if job := re.search(r"/jobs/(\d+)/", self.path):
            self.reply([log_of((self.server.folder / job[1]).read_text()).encode()])
        elif "clinicaldata=n" in self.path:
            self.reply([HEAD, DESIGN, b"</ODM>"])
        else:
            self.reply([HEAD, b'<ClinicalData StudyOID="S">'])
            self.wfile.writelines(map(Path.read_bytes, sorted(self.server.folder.iterdir())))
            self.wfile.write(b"</ClinicalData></ODM>")

    def reply(self, blocks):
        self.send_response(200)
        self.end_headers()
        self.wfile.writelines(blocks)

    def log_message(self, *_):
        pass


def log_of(subjects):
    lines, at = [LOG], {}
    for name, text in KEYS.findall(subjects):
        at[name] = text
        if name == "ItemOID":
            lines.append(
                f"{at['SubjectKey']},,SE_VISIT,{at['StudyEventRepeatKey']},F_LABS,IG_LABS,"
                f"{at['ItemGroupRepeatKey']},{text},Item,Inserted,2024-01-31T09:00:00.000Z,\n"
            )
    return "".join(lines)


def checksum(item):
    place = item.subject, item.event_repeat, item.group_repeat, item.item, item.value
    return zlib.crc32("|".join(place).encode())


async def send(ra, oc, count, scattered):
    total, people = 0, count // PER_PARTICIPANT

    def items():
        nonlocal total
        for number in range(count):
            who, cell = (
                divmod(number, people)[::-1] if scattered else divmod(number, PER_PARTICIPANT)
            )
            visit, row = divmod(cell // ITEMS, ROWS)
            item = ra.OdmItem(
                *(f"SS_{who}", "SE_VISIT", "F_LABS", "IG_LABS", f"I_LABS_{cell % ITEMS}"),
                value=str(number * 7919 % 100_003),
                event_repeat=str(visit + 1),
                group_repeat=str(row + 1),
                event_start_date="2024-01-31",
            )
            total += checksum(item)
            yield item

    log = await (await oc.import_clinical_data(items(), study="S")).wait()
    assert not log.failed and not log.missing
    return total


async def receive(oc):
    total = 0
    async with oc.stream_clinical_data("S") as items:
        async for item in items:
            total += checksum(item)
    return total


async def measure(url, direction, count, scattered):
    import redcap_async as ra

    async with ra.AsyncOpenClinica(url, token="t") as oc:
        await oc.export_metadata("S")  # Starting up would flatter the ratio.
        cpu, wall = time.process_time(), time.perf_counter()
        total = await (send(ra, oc, count, scattered) if direction == "in" else receive(oc))
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(json.dumps({"checksum": total, "cpu": cpu, "wall": wall, "megabytes": megabytes}))


def round_trip(count, scattered):
    with (
        tempfile.TemporaryDirectory() as folder,
        ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server,
    ):
        server.folder = Path(folder)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, results = f"http://127.0.0.1:{server.server_port}", {}
        for direction in ("in", "out"):
            command = [sys.executable, "-m", __spec__.name, "--items", str(count)]
            command += ["--client", url, direction]
            output = subprocess.check_output(command + ["--scattered"] * scattered)
            results[direction] = result = json.loads(output)
            print(
                f"{count:>9,} items {direction:<3} {result['cpu']:6.2f} s CPU "
                f"{result['wall']:6.2f} s in all {result['megabytes']:4.0f} MB",
                flush=True,
            )
        server.shutdown()
    assert results["in"]["checksum"] == results["out"]["checksum"], "what came out differs"
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=1_000_000, help="a multiple of 2,000")
    parser.add_argument("--scattered", action="store_true", help="no participant's are together")
    parser.add_argument("--client", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.client:
        return asyncio.run(measure(*options.client, options.items, options.scattered))
    small, large = (round_trip(n, options.scattered) for n in (options.items // 10, options.items))
    holds = True
    for direction, result in large.items():
        growth = result["cpu"] / small[direction]["cpu"]
        print(f"Ten times the items {direction} cost {growth:.1f} times as much.")
        holds &= growth <= MOST_GROWTH and result["megabytes"] < MOST_MEGABYTES
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
