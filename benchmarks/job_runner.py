"""Runs one job in this process, and prints its figures. A job is `module.function`."""

import json
import sys
from importlib import import_module

from benchmarks.job import Job

name, *settings = json.loads(sys.argv[1])
module, _, function = name.rpartition(".")
getattr(import_module(f"benchmarks.{module or 'jobs'}"), function)(job := Job(*settings))
print(json.dumps(job.result))
