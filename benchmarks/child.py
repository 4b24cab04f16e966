"""Run a job in a process of its own, to measure its time and peak memory alone."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

_COMMAND = """
import atexit
from benchmarks.child import peak_gb
from napari_neuroreg.cli import main
atexit.register(lambda: print(peak_gb()))
main()
"""


def measured(moving: Path, fixed: Path, out: Path, **options) -> dict:
    """Wall and CPU seconds once loaded, seconds by step, and the process's peak memory in GB."""
    command = [
        sys.executable,
        "-m",
        __name__,
        str(moving),
        str(fixed),
        str(out),
        json.dumps(options),
    ]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def command_cost(*words: object, source: Path | None = None) -> tuple[float, float]:
    """The seconds from starting `neuroreg` to its end, and its peak memory in GB.

    `source` is a folder that holds another version of the package.
    """
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    command, start = [sys.executable, "-c", _COMMAND, *map(str, words)], time.perf_counter()
    printed = subprocess.check_output(command, text=True, env=environment)
    return time.perf_counter() - start, float(printed.splitlines()[-1])


def process_cost(*command: object, **variables: str) -> tuple[float, float]:
    """The wall time and the CPU time of a command, run with these variables in its environment."""
    start, before = time.perf_counter(), sum(os.times()[2:4])
    environment = os.environ | variables
    subprocess.run(list(map(str, command)), check=True, capture_output=True, env=environment)
    return time.perf_counter() - start, sum(os.times()[2:4]) - before


def peak_gb() -> float:
    # Linux passes a parent's peak on to its child in ru_maxrss, but not in VmHWM.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _run(moving: str, fixed: str, out: str, options: str) -> None:
    from napari_neuroreg import Progress, Settings, register
    from napari_neuroreg.simulation import simulate_pair
    from napari_neuroreg.workflows.register.into_folder import register_for

    warm_up = simulate_pair(11, size_um=200)
    register(warm_up.moving, warm_up.fixed)
    start, cpu = time.perf_counter(), time.process_time()
    result = register_for(moving, fixed, Path(out), Settings(**json.loads(options)), Progress())
    result.save(out)
    times = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu}
    print(json.dumps(times | {"steps": dict(result.seconds), "gb": peak_gb()}))


if __name__ == "__main__":
    _run(*sys.argv[1:])
