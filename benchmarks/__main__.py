"""Runs redcap-async and PyCap side by side. It needs Linux, and about an hour."""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks import bench, change_tables, chart, column_tables, service_tables, tables

DOCS = Path(__file__).parents[1] / "docs"


def machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("httpx", "orjson", "pyarrow", "pandas", "PyCap")
    )
    return (
        f"Measured on {os.cpu_count()} cores ({model[1] if model else platform.machine()}), "
        f"Linux, Python {platform.python_version()}, {libraries}.\n"
    )


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--runs", type=int, default=7, help="the most runs of each job")
    parser.add_argument("--write", action="store_true", help="put the figures and chart in docs/")
    arguments = parser.parse_args()
    with bench.started(arguments.runs) as running:
        sections = {
            "machine": machine(),
            "targets": tables.targets(running),
            "columns": column_tables.columns(running),
            "network": column_tables.network(running),
            "services": service_tables.services(running),
            "changes": change_tables.changes(running),
            "others": tables.others(running),
        }
        wall_times = tables.wall_times(running)
    print("\n".join(sections.values()))
    if arguments.write:
        chart.draw(wall_times, DOCS / "wall-time.svg")
        page = (DOCS / "performance.md").read_text()
        for name, text in sections.items():
            page = re.sub(rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\g<1>{text}\2", page)
        (DOCS / "performance.md").write_text(page)


main()
