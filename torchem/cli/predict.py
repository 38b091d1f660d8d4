"""`torchem predict`: a saved model's predictions for the rows of a file."""

import sys
from dataclasses import replace

from torchem.cli import families, trust
from torchem.cli.saved import Saved, model_and_data


def predict(arguments: list[str]) -> None:
    arguments, trusted = trust.split(arguments)
    file, data = model_and_data(arguments, "predict")
    saved = Saved.load(file, trusted)
    frame, columns = saved.read(data, arguments)
    sys.stdout.write(families.of_model(saved.model).sheet(replace(saved, columns=columns), frame))
