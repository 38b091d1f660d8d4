"""Files that a release wrote must open in every later one. Never regenerate them."""

import json
from pathlib import Path

import pytest
import torch

import torchem

SAVED = sorted(Path(__file__).parents[1].glob("saved/*/*.pt"))
X = torch.linspace(-1, 1, 6, dtype=torch.float64)
RESULTS = {
    "weights": lambda model: model.update(X, X.sin()),
    "classifier": lambda model: model.predict(X),
    "committee": lambda model: model.predict(X),
    "latent": lambda model: model.smooth(X.sin(), X),
    "switching": lambda model: model.smooth(X.index_fill(0, torch.tensor(3), torch.nan)),
}


def figures(file):
    found = RESULTS[file.stem](torchem.load(file))
    return [*found.mean.flatten().tolist(), *found.std.flatten().tolist()]


@pytest.mark.parametrize("file", SAVED, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_a_saved_model_gives_what_it_gave_then(file):
    then = json.loads((file.parent / "results.json").read_text())[file.stem]
    assert figures(file) == pytest.approx(then, abs=1e-6)


def test_every_family_has_a_file():
    assert {file.stem for file in SAVED} == set(RESULTS)
