"""Run each measurement in a process of its own, so that cold times and peak memory are real."""

import importlib
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "benchmarks" / "results"


def in_new_process(function, *arguments, cache=None):
    """Call ``"module.function"`` afresh, and return its dict.

    The dict gains ``memory``, the peak in GB, and ``total``, the process's seconds. If it holds
    ``first_answer``, a time of day, that becomes ``cold``: the seconds since the launch.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment["JAX_ENABLE_X64"] = "1"
    if cache:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(cache)
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-m", "benchmarks.harness", function, json.dumps(arguments)]
    start = time.time()
    output = subprocess.check_output(command, cwd=ROOT, env=environment)
    result = json.loads(output.splitlines()[-1]) | {"total": time.time() - start}
    if "first_answer" in result:
        result["cold"] = result.pop("first_answer") - start
    print(function, arguments, {k: v for k, v in result.items() if k != "values"}, file=sys.stderr)
    return result


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def cold_then_warm(function, repeats):
    """Call ``function(seed)`` once and then ``repeats`` more times, taking the median of those."""
    first, value = timed(function, 0)
    first_answer = time.time()
    runs = [timed(function, seed) for seed in range(1, 1 + repeats)]
    warm = statistics.median(seconds for seconds, _ in runs) if runs else first
    return {"first_answer": first_answer, "warm": warm, "values": [value, *(v for _, v in runs)]}


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def report(name, *tables):
    """Print the tables with the hardware, and keep them in ``benchmarks/results``."""
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        cpu = info.read_text().partition("model name")[2].partition("\n")[0].strip("\t :")
    machine = f"{cpu}, {os.cpu_count()} cores, Python {platform.python_version()}"
    text = "\n\n".join([*tables, f"{machine}, JAX {version('jax')}, float64.\n"])
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / f"{name}.md").write_text(text)
    print(text)


def send(answer):
    """Hand a measurement to the process that launched this one."""
    print("\n" + json.dumps(answer | {"memory": _peak_memory()}, default=float), flush=True)


def _peak_memory():
    # Linux carries ru_maxrss over from the parent process, so ask for this one's own.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


if __name__ == "__main__":
    module, _, name = sys.argv[1].rpartition(".")
    send(getattr(importlib.import_module(f"benchmarks.{module}"), name)(*json.loads(sys.argv[2])))
