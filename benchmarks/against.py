"""Compares this checkout's CPU and memory with another commit's, in alternating runs."""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import bench
from benchmarks.bench import Spec

ROOT = Path(__file__).parents[1]
JOBS = {
    "Export to rows": Spec("our_export"),
    "Export as a stream": Spec("our_stream"),
    "Export to a table": Spec("column_jobs.our_table"),
    "Export to CSV": Spec("column_jobs.our_csv"),
    "Export to Parquet": Spec("column_jobs.our_parquet"),
    "Import of a list": Spec("our_import"),
    "Import of a stream": Spec("our_stream_import"),
    "Import of a CSV file": Spec("column_jobs.our_file_import"),
    "Import of a frame": Spec("column_jobs.our_frame_import"),
    "Import of 50,000 instances": Spec("our_instances", records=0),
    "Import with only_changed": Spec("change_jobs.our_changes", records=5000),
    "500 small reads": Spec("service_jobs.reads_at_once"),
    "500 small writes": Spec("service_jobs.writes_at_once", records=495),
}


def checkout(commit, folder):
    """Put that commit's package beside today's benchmarks, so that both do the same jobs."""
    archive = subprocess.check_output(["git", "archive", commit, "redcap_async"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.against", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--pairs", type=int, default=8)
    parser.add_argument("--only", default="", help="the jobs whose names have this in them")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as other, bench.started(1) as running:
        checkout(arguments.commit, other)
        for root in (ROOT, other):
            subprocess.run([sys.executable, "-m", "compileall", "-q", "redcap_async"], cwd=root)
        print("| Job | CPU now | Ratio: median (least to most) | Memory then | Memory now |")
        for name, spec in JOBS.items():
            if arguments.only not in name:
                continue
            now, then = [], []
            for pair in range(arguments.pairs):
                for root, results in [(ROOT, now), (other, then)][:: -1 if pair % 2 else 1]:
                    results.append(running.once(spec, root))
            ratios = bench.Samples(a["cpu"] / b["cpu"] for a, b in zip(now, then, strict=True))
            cpu = statistics.median(result["cpu"] for result in now)
            memory = [statistics.median(r["memory"] for r in side) for side in (then, now)]
            cells = name, f"{cpu:.2f} s", ratios.show("x"), *(f"{m:.0f} MB" for m in memory)
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
