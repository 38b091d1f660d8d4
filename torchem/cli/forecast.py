"""`torchem forecast`: the steps that follow a saved run."""

from pkgutil import resolve_name

from torchem.cli import messages, run_folder
from torchem.cli.saved import loaded, parsed, read_for
from torchem.core import registry
from torchem.errors import TorchemError
from torchem.report import sheets
from torchem.tables import options
from torchem.tables.files.reading import read_with


def forecast(arguments: list[str]) -> None:
    file, given, trusted = parsed(arguments, "forecast", "steps")
    if not (steps := given.pop("steps")).isdecimal():
        raise TorchemError(f"steps must be a whole number; got {steps!r}.")
    model, rows = loaded(file, trusted), file.with_name(run_folder.PREDICTIONS)
    future = read_for(model, given, timed=False) if "data" in given else None
    history = None
    if file.name == run_folder.MODEL and rows.is_file():
        history = model.schema.renamed(read_with(rows, options.Options(1, decimal="point"))[0])
    command = resolve_name(str(registry.family("forecast").command))
    labels, found = command.forecast_of(model, int(steps), future, history)
    messages.write_sheet(sheets.of_table(model.schema, labels, found))
