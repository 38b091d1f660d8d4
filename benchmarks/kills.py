"""Kills `torchem train` and `torchem update` at random moments, and checks what they leave.

    python benchmarks/kills.py [KILLS]

After each kill every saved file must open, and carrying on must give the files of an unbroken
command. Imports take seconds, so each command is forked from this process. POSIX only.
"""

import contextlib
import io
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchem
from torchem.cli import fitting
from torchem.cli.main import main

TABLE = "dataset=table dataset.path=old.csv dataset.target=y dataset.time=t trainer.tol=0"
TRAIN = f"train {TABLE} trainer.progress=false trainer.max_iter=12"
COMMANDS = {
    "weights": f"{TRAIN} network.hidden=4 output_dir=run",
    "latent": f"{TRAIN} model=latent model.state_dim=1 output_dir=run",
    "switching": f"{TRAIN} model=switching model.restarts=2 output_dir=run",
    "update": "update model=run data=new.csv",
}


def write_tables():
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    table = pd.DataFrame({"t": range(400), "u": u, "y": np.tanh(u) + noise / 10})
    table[:100].to_csv("old.csv", index=False)
    table[100:].to_csv("new.csv", index=False)


def start(command, prepare=None):
    """Runs a command in a child process, after `prepare`. Its messages go to `log.txt`."""

    def child():
        torch.set_num_threads(1)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        # A checkpoint at every iteration, so that many kills land in a write.
        fitting._LEAST_SECONDS = fitting._WORK_PER_WRITE = 0
        sys.stdout, sys.stderr = io.StringIO(), Path("log.txt").open("a", buffering=1)  # noqa: SIM115
        if prepare is not None:
            prepare()
        sys.exit(main(command.split()))

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    return process


def finish(process):
    process.join()
    return process.exitcode


def outcome():
    """The run's results, and its model as plain values."""
    names = ("metrics.json", "predictions.csv", "report.html")
    texts = {name: Path("run", name).read_bytes() for name in names if Path("run", name).exists()}
    return texts | {"model": _plain(torch.load("run/model.pt", weights_only=True))}


def carry_on(command):
    """Checks that what a kill left opens, and completes the command. Returns what was left."""
    left = [name for name in ("config.yaml", "last.ckpt", "model.pt") if Path("run", name).exists()]
    for name in left[1:]:
        torchem.load(Path("run", name))
    again = "train resume=run" if left and command.startswith("train") else command
    assert finish(start(again)) == 0, Path("log.txt").read_text()
    return left


def trials(name, kills, rng):
    """Yields a line for each kill that found the command still running."""
    command = COMMANDS[name]

    def reset():
        shutil.rmtree("run", ignore_errors=True)
        if name == "update":
            shutil.copytree("trained", "run")

    if name == "update":
        assert finish(start(COMMANDS["weights"].replace("=run", "=trained"))) == 0
    reset()
    before = outcome() if name == "update" else None
    began = time.monotonic()
    assert finish(start(command)) == 0, Path("log.txt").read_text()
    seconds, unbroken = time.monotonic() - began, outcome()
    while kills:
        reset()
        # The report takes most of the time, so early moments are drawn more often.
        delay = seconds * rng.random() ** (1 if name == "update" else 2)
        how = signal.SIGINT if kills % 3 == 2 else signal.SIGKILL
        victim = start(command)
        victim.join(delay)
        if victim.is_alive():
            os.kill(victim.pid, how)
        if finish(victim) == 0:
            continue
        assert name != "update" or outcome() in (before, unbroken), "half an update was saved"
        left = carry_on(command)
        assert outcome() == unbroken, f"{name} differs after {how.name} at {delay:.2f} s"
        kills -= 1
        yield f"{name:<10}{how.name:<8} at {delay / seconds:4.0%}  equal; left: {' '.join(left)}"


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    # As text, so that NaN equals NaN.
    return repr(value.tolist() if isinstance(value, torch.Tensor) else value)


if __name__ == "__main__":
    torch.set_num_threads(1)
    each = -(-int(sys.argv[1] if sys.argv[1:] else 20) // len(COMMANDS))
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_tables()
        with contextlib.redirect_stdout(io.StringIO()):
            main(COMMANDS["weights"].split())  # Does the imports, once for all children.
        for name in COMMANDS:
            for line in trials(name, each, random.Random(name)):
                print(line, flush=True)
    print(f"All {each * len(COMMANDS)} killed commands ended equal to unbroken ones.")
