"""A pytest plugin, `-p tests.one_core`, that keeps each worker of `-n` on a core of its own.

XLA and BLAS start a thread for every core in every worker, and these then wait on each other.
They count the cores as they load, so this must run before conftest.py imports them.
"""

import os

if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
