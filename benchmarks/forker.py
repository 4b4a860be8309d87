"""Runs each job that it reads from its input in a fork of itself, and prints the figures.

So pandas and the two clients are imported once, and whatever a client loads later is counted.
"""

import json
import os
import sys
import traceback
from importlib import import_module

import pyarrow  # noqa: F401  (pandas would load it for either client)

from benchmarks import change_jobs, row_jobs, service_jobs, table_jobs  # noqa: F401
from benchmarks.job import Job
from benchmarks.study import Study

# httpcore loads Trio wherever that is installed, which here is only for the tests.
sys.modules["trio"] = None


def run(folder, url, name, token, checks, is_warm):
    module, function = name.split(".")
    project = Study.of(token)
    for own in [Study(10, project.columns)] * is_warm + [project]:
        job = Job(folder, url, own, checks=checks)
        getattr(import_module(f"benchmarks.{module}_jobs"), function)(job)
        job.close()
    return job.result


def main():
    for line in sys.stdin:
        if os.fork():
            os.wait()
            continue
        try:
            result = run(*sys.argv[1:], *json.loads(line))
        except BaseException:
            traceback.print_exc()
            result = None
        print(json.dumps(result), flush=True)
        os._exit(0)


if __name__ == "__main__":
    main()
