"""The public data sets, read from the folder that TORCHEM_DATA names."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch


def path(name):
    folder = os.environ.get("TORCHEM_DATA")
    if not folder or not (Path(folder) / name).exists():
        sys.exit(f"Set TORCHEM_DATA to a folder that holds {name}.")
    return Path(folder) / name


def train_and_test(name, inputs, targets):
    """x, y, x_test, y_test of a table with a split column."""
    table = pd.read_csv(path(name))
    parts = (table[table.split == part] for part in ("train", "test"))
    return [torch.tensor(p[names].to_numpy(float)) for p in parts for names in (inputs, targets)]


def robot_arm():
    return train_and_test("robot_arm_mackay.csv", ["x1", "x2"], ["y1", "y2"])


def uci_splits(name):
    """x, y, x_test, y_test for each of the standard 20 splits."""
    values = torch.tensor(pd.read_csv(path(f"uci_{name}.csv")).to_numpy())
    splits = np.load(path(f"uci_{name}_splits.npz"))
    for train, test in zip(splits["train"], splits["test"]):
        yield values[train, :-1], values[train, -1:], values[test, :-1], values[test, -1:]
