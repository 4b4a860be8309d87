"""The fault harness of the tests, over many more seeds: python -m benchmarks.faults [SEEDS]"""

import argparse
import os
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

from tests import chaos


def attempt(seed):
    """The seed's totals, or else what failed."""
    try:
        return vars(chaos.play(seed, tempfile.gettempdir()))
    except AssertionError as error:
        return str(error)
    except Exception as error:
        return f"the harness raised {type(error).__name__}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the seed to start from")
    parser.add_argument("--processes", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--explain", type=int, metavar="SEED", help="tell one seed's failure")
    args = parser.parse_args()
    if args.explain is not None:
        print(chaos.play(args.explain, tempfile.gettempdir()))
        return 0

    seeds = range(args.first, args.first + args.seeds)
    totals, failures, started = Counter(), defaultdict(list), time.monotonic()
    with ExitStack() as stack:
        results = map(attempt, seeds)
        if args.processes > 1:
            pool = stack.enter_context(ProcessPoolExecutor(args.processes))
            results = pool.map(attempt, seeds, chunksize=20)
        for seed, result in zip(seeds, results, strict=True):
            if isinstance(result, str):
                failures[result].append(seed)
            else:
                totals.update(result)
    passed = len(seeds) - sum(map(len, failures.values()))
    print(
        f"{passed:,} of {len(seeds):,} seeds passed in {time.monotonic() - started:.0f} s:",
        ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in totals.items()),
    )
    for message, failed in sorted(failures.items(), key=lambda item: -len(item[1])):
        print(f"{len(failed):7,}  {message} (seeds {', '.join(map(str, failed[:4]))})")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
