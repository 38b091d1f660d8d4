"""`torchem predict`: a saved model's predictions for the rows of a file."""

import sys

from torchem.cli import families, trust
from torchem.cli.saved import Saved, model_and_data
from torchem.data.reading import read_table


def predict(arguments: list[str]) -> None:
    arguments, trusted = trust.split(arguments)
    file, data = model_and_data(arguments, "predict")
    saved, frame = Saved.load(file, trusted), read_table(data)
    sys.stdout.write(families.of_model(saved.model).sheet(saved, frame))
