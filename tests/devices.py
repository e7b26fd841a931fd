"""Running a script on several CPU devices, in one process or in several joined over loopback.

JAX fixes its devices at start-up, so these tests need fresh interpreters:

    results = run_on_devices("report(jax.device_count())", devices=2, processes=2)  # [4, 4]
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

from tests.support import ROOT

_PREAMBLE = """\
import json, sys, warnings
import jax
import numpy as np

warnings.simplefilter("error")
jax.config.update("jax_num_cpu_devices", {devices})
jax.config.update("jax_enable_x64", {x64})
if {processes} > 1:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        "127.0.0.1:{port}",
        num_processes={processes},
        process_id=int(sys.argv[1]),
        cluster_detection_method="deactivate",
        coordinator_bind_address="127.0.0.1:{port}",
    )

def report(value):
    with open(sys.argv[2], "w") as file:
        json.dump(value, file, default=lambda array: np.asarray(array).tolist())

"""


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _wait(children, timeout):
    """Until all have ended, or one has failed: its peers would wait for it for minutes."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        statuses = [child.poll() for child in children]
        if None not in statuses or any(statuses):
            return
        time.sleep(0.1)


def run_on_devices(script, *, devices, processes=1, x64=True, timeout=300):
    """What `script` passed to `report` in each process, as JSON data with arrays as lists.

    Each process has `devices` devices. The script finds `jax`, `np` and `report` defined, can
    import from `tests`, and has warnings as errors.
    """
    preamble = _PREAMBLE.format(devices=devices, processes=processes, x64=x64, port=_free_port())
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy")  # loopback needs none, and JAX warns of them
    } | {"JAX_PLATFORMS": "cpu"}
    with tempfile.TemporaryDirectory() as folder:
        results = [Path(folder, f"{rank}.json") for rank in range(processes)]
        children = []
        try:
            for rank, result in enumerate(results):
                with result.with_suffix(".log").open("w") as log:
                    code = preamble + textwrap.dedent(script)
                    command = [sys.executable, "-c", code, str(rank), str(result)]
                    children.append(
                        subprocess.Popen(command, cwd=ROOT, env=environment, stdout=log, stderr=log)
                    )
            _wait(children, timeout)
        finally:
            for child in children:
                child.kill()
                child.wait()
        statuses = [child.returncode for child in children]
        logs = "\n".join(result.with_suffix(".log").read_text() for result in results)
        assert not any(statuses), f"The processes ended with {statuses}:\n{logs}"
        return [json.loads(result.read_text()) for result in results]
