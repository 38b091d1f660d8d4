"""NIST's certified nonlinear regressions, as modules of named constants.

    python benchmarks/constants.py [NAME ...]

Each is fitted at the defaults from both of its starts, beside SciPy's `curve_fit`. A start counts
as found if every constant is within half its certified standard error, and every standard error
within 25%.
"""

import re
import sys
import time
import warnings

import numpy as np
import public_data
import torch
from scipy.optimize import curve_fit
from torch import nn

from torchem import StateSpaceModel


def peaks(x, b1, b2, b3, b4, b5, b6, b7, b8):
    bells = b3 * (-(((x - b4) / b5) ** 2)).exp() + b6 * (-(((x - b7) / b8) ** 2)).exp()
    return b1 * (-b2 * x).exp() + bells


def decays(x, b1, b2, b3, b4, b5, b6):
    return b1 * (-b2 * x).exp() + b3 * (-b4 * x).exp() + b5 * (-b6 * x).exp()


FORMULAS = {
    "BoxBOD": lambda x, b1, b2: b1 * (1 - (-b2 * x).exp()),
    "Chwirut2": lambda x, b1, b2, b3: (-b1 * x).exp() / (b2 + b3 * x),
    "Gauss1": peaks,
    "Gauss3": peaks,
    "Kirby2": lambda x, b1, b2, b3, b4, b5: (b1 + b2 * x + b3 * x**2) / (1 + b4 * x + b5 * x**2),
    "Lanczos3": decays,
    "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
    "MGH10": lambda x, b1, b2, b3: b1 * (b2 / (x + b3)).exp(),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * (-x * b4).exp() + b3 * (-x * b5).exp(),
    "Misra1a": lambda x, b1, b2: b1 * (1 - (-b2 * x).exp()),
    "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + (b2 - b3 * x).exp()) ** (1 / b4),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - (b3 / (x - b4)).atan() / torch.pi,
}


class Formula(nn.Module):
    def __init__(self, formula, start):
        super().__init__()
        self.formula = formula
        for at, value in enumerate(start, 1):
            setattr(self, f"b{at}", nn.Parameter(torch.tensor(float(value))))

    def forward(self, x):
        return self.formula(x, *self.parameters())


def read(name):
    """x, y, and a column each of the two starts, the certified values and their errors."""
    text = public_data.path(f"nist/{name}.dat").read_text()
    constants = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE)).T
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    return x, y, constants


def ours(formula, x, y, start):
    table = StateSpaceModel(Formula(formula, start)).fit(x, y, progress=False).weight_table()
    return table["value"].to_numpy(), table["std"].to_numpy()


def scipys(formula, x, y, start):
    def curve(x, *constants):
        return formula(torch.tensor(x), *torch.tensor(constants)).numpy()

    try:
        values, covariance = curve_fit(curve, x, y, start, maxfev=100_000)
    except RuntimeError:
        return start, np.inf * start
    return values, np.sqrt(covariance.diagonal())


def main(names):
    found = {ours: 0, scipys: 0}
    for name in names:
        x, y, (*starts, values, errors) = read(name)
        for at, start in enumerate(starts, 1):
            line = f"{name:9} start {at}"
            for method in found:
                began = time.process_time()
                own, own_errors = method(FORMULAS[name], x, y, start)
                off, ratio = abs((own - values) / errors).max(), abs(own_errors / errors - 1).max()
                found[method] += off <= 0.5 and ratio <= 0.25
                seconds = time.process_time() - began
                line += (
                    f" | {method.__name__}: {off:8.2g} errors, {ratio:8.2g} off, {seconds:.2f} s"
                )
            print(line, flush=True)
    print(f"Found of {2 * len(names)}: torchem {found[ours]}, SciPy {found[scipys]}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:] or [*FORMULAS])
