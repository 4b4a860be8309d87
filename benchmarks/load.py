"""A service under steady load, with default settings and a 50 ms round trip.

The three loads run side by side for three minutes, each in a process with a sandbox of its own.
"""

import argparse
import asyncio
import gc
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import httpx

from redcap_async.testing import Sandbox

ROUND_TRIP = 0.05
RECORDS = 200
LOADS = [(10, False), (100, False), (2, True)]


class Distant(httpx.AsyncBaseTransport):
    """Answers after a round trip, and notes when each request came."""

    def __init__(self, sandbox):
        self.times = []
        self._inner = sandbox._client_options({})["http_client"]._transport

    async def handle_async_request(self, request):
        self.times.append(time.monotonic())
        await asyncio.sleep(ROUND_TRIP)
        return await self._inner.handle_async_request(request)


def row(record):
    return {"study_id": str(record), "redcap_event_name": "baseline_arm_1", "pulse": "70"}


async def project():
    sandbox = Sandbox()
    token, distant = sandbox.add_project(records=False), Distant(sandbox)
    async with sandbox.connect(token) as redcap:
        await redcap.import_records(map(row, range(RECORDS)))
    client = httpx.AsyncClient(transport=distant)
    return sandbox.connect(token, http_client=client, requests_per_minute=300), distant.times


async def steady(a_second, beside_bulk, seconds):
    redcap, times = await project()
    waits = []

    async def read(number):
        await asyncio.sleep(start + number / a_second - time.monotonic())
        began = time.monotonic()
        assert await redcap.export_records(records=number % RECORDS)
        waits.append(time.monotonic() - began)

    async def bulk():
        while beside_bulk:
            await redcap.export_records(batch_size=1)

    async with redcap:
        job, start = asyncio.create_task(bulk()), time.monotonic() + 1
        await asyncio.gather(*map(read, range(a_second * seconds)))
        job.cancel()
        await asyncio.wait([job])
    most = max(sum(begin <= t < begin + 60 for t in times) for begin in times)
    name = f"{a_second} reads a second" + ", beside bulk work" * beside_bulk
    figures = statistics.median(waits), statistics.quantiles(waits, n=100)[-1], max(waits)
    return f"| {name} | " + " | ".join(f"{wait:.2f} s" for wait in figures) + f" | {most} |"


async def cpu_for_each_write(count):
    redcap, _ = await project()
    async with redcap:
        await redcap.import_records([row(0)])
        gc.collect()
        began = time.process_time()
        await asyncio.gather(*(redcap.import_records([row(n)]) for n in range(count)))
        return (time.process_time() - began) / count


def run_steady(load, seconds):
    return asyncio.run(steady(*load, seconds))


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.load", description=__doc__)
    parser.add_argument("--seconds", type=int, default=180)
    seconds = parser.parse_args().seconds
    print("| Load | Median | 99% within | Worst | Most requests in 60 s |\n" + "| --- " * 5 + "|")
    with ProcessPoolExecutor(len(LOADS)) as pool:
        print(*pool.map(run_steady, LOADS, [seconds] * len(LOADS)), sep="\n")
    runs = [[asyncio.run(cpu_for_each_write(count)) for count in (500, 8000)] for _ in range(3)]
    few, many = map(statistics.median, zip(*runs, strict=True))
    print(f"\nA gathered write costs {few * 1e3:.2f} ms of CPU among 500, and {many * 1e3:.2f} ms")
    print(f"among 8,000: {many / few:.2f} times as much. That includes the sandbox's share.")


if __name__ == "__main__":
    main()
