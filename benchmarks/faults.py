"""The fault harness of the tests, over many more seeds: python -m benchmarks.faults [SEEDS]"""

import asyncio
import sys
import tempfile
from pathlib import Path

from tests import chaos


def main(seeds):
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds):
            try:
                outcomes.append(asyncio.run(chaos.run(seed, Path(folder))))
            except AssertionError as error:
                error.add_note(f"with seed {seed}")
                raise
    totals = {name: sum(vars(outcome)[name] for outcome in outcomes) for name in vars(outcomes[0])}
    print(f"{seeds:,} seeds passed:", ", ".join(f"{n:,} {name}" for name, n in totals.items()))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
