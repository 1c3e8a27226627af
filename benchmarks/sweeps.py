"""Sweeps: speed, the gain from a second worker, and memory. Prints a Markdown table.

python benchmarks/sweeps.py [speed] [memory]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

from dmckit.studies import load_study

RUNS = 1000


def report(what, measured, target="", met=True):
    print(f"| {what} | {measured} | {target}{'' if met else ' (missed)'} |", flush=True)


def measure(controllers, runs, workers):
    """Seconds and peak megabytes of the whole command with its workers, from its start to its report."""
    study = load_study("wood-berry")
    study = study.changed({"controllers": {name: study.data["controllers"][name] for name in controllers}})
    with tempfile.TemporaryDirectory() as folder:
        study.save(file := Path(folder, "study.toml"))
        options = ["sweep", file, "--out", folder, "--runs", str(runs), "--workers", str(workers)]
        command = [sys.executable, "-c", "from dmckit.studies.commands import main; main()", *options]
        start, peak, process = time.perf_counter(), 0, psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):  # one has just ended
                peak = max(peak, sum(own.memory_info().rss for own in [process, *process.children(recursive=True)]))
            time.sleep(0.1)
        seconds = time.perf_counter() - start
        finished = pd.read_csv(Path(folder, "cases.csv"))["total_iae"].count()
    if finished != runs * len(controllers):
        sys.exit(f"Only {finished} runs finished.")
    return seconds, peak / 1e6


def speed():
    one, two = (measure(["QDMC"], RUNS, workers)[0] for workers in (1, 2))
    report(f"{RUNS:,} Monte Carlo runs of Wood–Berry under QDMC, one worker", f"{one:.1f} s")
    report("The same, two workers", f"{two:.1f} s", "under 30 s", two < 30)
    report("Two workers against one, start and report included", f"{one / two:.2f}×", "1.7× or more", one / two >= 1.7)
    seconds = measure(["PI", "QDMC", "feedforward"], RUNS, 2)[0]
    report(f"{RUNS:,} plants under all three controllers of the study, two workers", f"{seconds:.1f} s")


def memory():
    few, many = (measure(["QDMC"], runs, 2)[1] for runs in (RUNS, 10 * RUNS))
    what = f"Peak memory of all processes, {RUNS:,} and {10 * RUNS:,} runs"
    report(what, f"{few:.0f} and {many:.0f} MB", "flat: within 10 %", many < 1.1 * few)


if __name__ == "__main__":
    print("| Sweeps | Measured | Target |\n|---|---|---|")
    for name in sys.argv[1:] or ("speed", "memory"):
        {"speed": speed, "memory": memory}[name]()
