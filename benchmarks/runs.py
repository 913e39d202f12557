"""Single measurements, each in a process of its own so that time and memory are its alone."""

from __future__ import annotations

import importlib
import json
import os
import pkgutil
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

_GRACE = 60


def measure(task: str, *, patience: float = 600, **arguments: Any) -> dict[str, Any]:
    """The task's report, with `process` in seconds and `megabytes` at the peak.

    The task is `ours`, `peer`, or any function as `module:name`.
    """
    command = [sys.executable, "-m", __name__, task, json.dumps(arguments)]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    began = time.perf_counter()
    try:
        output = subprocess.check_output(command, env=environment, timeout=patience + _GRACE)
        report = json.loads(output.splitlines()[-1])
    except subprocess.TimeoutExpired:
        report = {"value": None, "converged": False, "seconds": patience, "megabytes": None}
    return {**report, "process": time.perf_counter() - began}


def ours(model: str, build: dict[str, Any] | None = None, **options: Any) -> dict[str, Any]:
    import pyomo_stackelberg as ps

    module = importlib.import_module(f"pyomo_stackelberg.models.{model}")
    began = time.perf_counter()
    result = ps.solve(module.build(**build or {}), **options)
    seconds = time.perf_counter() - began
    middles = (result.mesh[1:] + result.mesh[:-1]) / 2
    return {
        "seconds": seconds,
        "certified": result.certified,
        "converged": result.converged,
        "method": result.method,
        "value": result.value,
        "response": result.response.value if result.response else None,
        "gap": result.gap,
        "breaks": result.mesh.tolist(),
        "values": next((each(middles).tolist() for each in result.strategy.values()), None),
    }


def peer(module: str, function: str, **arguments: Any) -> dict[str, Any]:
    return getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)(**arguments)


def _peak_megabytes() -> float:
    """On Linux, getrusage would also count the parent that this process was forked from."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    task = {"ours": ours, "peer": peer}.get(sys.argv[1]) or pkgutil.resolve_name(sys.argv[1])
    report = task(**json.loads(sys.argv[2]))
    print(json.dumps({**report, "megabytes": _peak_megabytes()}))
