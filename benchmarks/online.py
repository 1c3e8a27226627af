"""The on-line runner against `dmckit serve` on loopback: agreement, memory and time. Prints a Markdown table.

python benchmarks/online.py [STEPS]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from dmckit.framework import simulate
from dmckit.studies import Study

DMCKIT = [sys.executable, "-c", "from dmckit.studies.commands import main; main()"]
COLUMNS = ["reflux.command", "steam.command"]
GROWTH = 1.0  # MB


def row(what, measured, target="", met=True):
    print(f"| {what} | {measured} | {target}{'' if met else ' (missed)'} |", flush=True)


def column_study(steps):
    """The Wood–Berry column under QDMC, with noise, a new setpoint every 500 samples, and faults now and then."""
    setpoints = [{"time": k, "top": 1.0 - k // 500 % 2} for k in range(10, steps, 500)]
    faults = [
        {"kind": kind, "signal": signal, "time": k + late, "until": k + late + 40}
        for k in range(0, steps - 400, 5000)
        for kind, signal, late in (("missing", "top", 100), ("manual", "steam", 300))
    ]
    tuning = {"prediction_horizon": 60, "move_weights": 10, "input_limits": [-0.3, 0.3], "move_limits": 0.05}
    data = {"dt": 1, "duration": steps, "plant": {"builtin": "wood_berry"}, "tuning": tuning}
    scenario = {"setpoints": setpoints, "noise": 0.01, "faults": faults}
    return Study(data | {"scenario": scenario, "controllers": {"QDMC": {"type": "qdmc"}}})


def run(folder, steps):
    """The runner's resident memory in MB, its processor time and the time of day, at each hundredth of the run."""
    options = dict(cwd=folder, stdout=subprocess.PIPE, text=True)
    serve = ["serve", "study.toml", "--port", "0", "--speed", "inf", "--wait", "60"]
    online = ["online", "rehearsal/QDMC.json", "rehearsal/tags.toml", "--write", "--insecure"]
    marks, done = [], 0
    with subprocess.Popen([*DMCKIT, *serve], **options) as server:
        try:
            if not server.stdout.readline().startswith("Serving"):
                sys.exit("The server didn't start.")
            with subprocess.Popen([*DMCKIT, *online], **options) as runner:
                try:
                    process = psutil.Process(runner.pid)
                    for line in runner.stdout:
                        done += line.startswith("time ")
                        if line.startswith("time ") and done % (steps // 100) == 0:
                            marks.append((process.memory_info().rss / 1e6, sum(process.cpu_times()[:2]), time.time()))
                        if done == steps:
                            return np.array(marks)
                finally:
                    runner.kill()
        finally:
            server.kill()
    sys.exit(f"The runner ended after {done} steps.")


def main(steps):
    study = column_study(steps)
    with tempfile.TemporaryDirectory() as folder:
        study.save(Path(folder, "study.toml"))
        memory, processor, wall = run(folder, steps).T
        log = pd.read_csv(Path(folder, "online", "log.csv"), usecols=["time", *COLUMNS], nrows=steps)
        size = Path(folder, "online", "log.csv").stat().st_size
    moves = simulate(study.plant, study.controllers["QDMC"], study.scenario).moves[:steps]
    difference = np.abs(log[COLUMNS].to_numpy() - [list(move.inputs.values()) for move in moves]).max()
    lost, growth = len(set(range(steps)) - set(log["time"])), memory[9:].max() - memory[9]
    print(f"| Runner over OPC UA, {steps:,} steps of a 2 × 2 QDMC | Measured | Target |\n|---|---|---|")
    row("Largest difference from the simulator's commands", f"{difference:.1e}", "below 1e-9", difference < 1e-9)
    row("Rows lost from the log", lost, "0", lost == 0)
    row("Memory after a tenth of the run, and at its end", f"{memory[9]:.1f} MB, {memory[-1]:.1f} MB")
    row("Largest growth in between", f"{growth:.2f} MB", f"below {GROWTH:g} MB", growth < GROWTH)
    row("Processor time of the runner for a step", f"{1e3 * np.ptp(processor) / (0.99 * steps):.1f} ms")
    row("Time for a step, with the server and the disk", f"{1e3 * np.ptp(wall) / (0.99 * steps):.1f} ms")
    row("Log for a step", f"{size / steps:.0f} bytes")


if __name__ == "__main__":
    main(max(int(sys.argv[1]), 100) // 100 * 100 if sys.argv[1:] else 100_000)
