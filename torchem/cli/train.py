"""`torchem train`: from a configuration to a finished run folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

import torch

from torchem.cli import messages, run_folder
from torchem.cli.arguments import as_path, check_trusted, foreign_code, pairs, split_trusted
from torchem.cli.configuration import configure, reconfigure
from torchem.core import registry, storage
from torchem.core.plain import on_device
from torchem.core.tasks import on_ray
from torchem.data.columns import unquote
from torchem.errors import TorchemError
from torchem.family.datasets import DatasetError
from torchem.migrations import of_file
from torchem.report import sheets

if TYPE_CHECKING:  # It brings matplotlib and TensorBoard, which --cfg does without.
    from torchem.family.command import Command


def train(arguments: list[str]) -> None:
    with messages.noted_warnings() as warned:
        _train(arguments, warned)


def _train(arguments: list[str], warned: list[str]) -> None:
    arguments, trusted = split_trusted(arguments)
    show = "--cfg" in arguments
    given = pairs([word for word in arguments if not (show and word in ("--cfg", "job"))], "train")
    resumed = as_path(unquote(given.pop("resume"))) if "resume" in given else None
    with _blaming_edits(resumed):
        config = configure(given) if resumed is None else reconfigure(resumed, given)
        if show:
            print(run_folder.as_yaml(config), end="")
            return
        if resumed is not None:
            typed = [value for key, value in given.items() if key.endswith("._target_")]
            check_trusted(config, resumed, trusted + typed, training=True)
        family = registry.family(str(config["model"].get("family", "weights")))
        command: Command = resolve_name(family.command or "torchem.family.command:Command")(config)
    for note in command.source.notes:
        messages.tell(note)

    folder = resumed or run_folder.choose(config["output_dir"], config["dataset"]["name"])
    foreign = foreign_code(config, training=True)
    trust = [f"trust={','.join(foreign)}"] if foreign else []
    with (
        run_folder.locked(folder / run_folder.MODEL, wait=False),
        run_folder.Claim(folder, config, resumed is not None) as claim,
    ):
        if resumed is not None and not ("overwrite" in given and config["overwrite"]):
            _protect_model(folder / run_folder.MODEL)
        try:
            _fit(command, folder, claim, resumed is not None)
            _write_results(command, folder)
            command.write_report(folder, warned)
        except (KeyboardInterrupt, DatasetError) as error:
            has_begun = (folder / run_folder.CHECKPOINT).exists()
            if claim.resumable and (has_begun or isinstance(error, KeyboardInterrupt)):
                changes = [f"{key}={value}" for key, value in given.items() if resumed]
                messages.tell(f"To go on: {messages.resume_command(folder, *changes, *trust)}")
            raise
        except OSError as error:  # TensorBoard writes its own files.
            raise storage.write_error(folder, error) from error
    print(messages.summary(command.report.metrics, folder, *trust))


def _fit(command: "Command", folder: Path, claim: run_folder.Claim, resumed: bool) -> None:
    settings, dataset = command.config["trainer"], command.dataset
    from_checkpoint = resumed and (folder / run_folder.CHECKPOINT).exists()
    if settings["max_iter"] or from_checkpoint:
        # Lightning takes seconds to import, so most mistakes are reported before it is.
        from torchem.cli.fitting import fit_in

        with on_ray(settings["ray"]) if settings["ray"] else nullcontext():
            fit_in(folder, command, from_checkpoint, claim.settle)
    else:
        command.followed = command.model.update(*dataset.batch(dataset.train))
    claim.settle()


def _write_results(command: "Command", folder: Path) -> None:
    # The reports work on the CPU, wherever the training did.
    command.model.load_state_dict(on_device(command.model.state_dict(), torch.device("cpu")))
    final = command.final_model()
    final.schema = command.source.final_schema
    final.save(folder / run_folder.MODEL)
    report = command.report  # It may put the source's rows in the order of its predictions.
    sheet = sheets.of_run(command.source, report)
    storage.write(folder / run_folder.PREDICTIONS, sheet.encode())
    metrics = json.dumps(report.metrics, indent=2, allow_nan=False)
    storage.write(folder / run_folder.METRICS, f"{metrics}\n".encode())


@contextmanager
def _blaming_edits(resumed: Path | None) -> Iterator[None]:
    """Hydra has checked the keys of a new run, but not those of a config edited since."""
    try:
        yield
    except (KeyError, TypeError) as error:
        if resumed is None:
            raise
        raise TorchemError(
            f"{resumed / run_folder.CONFIG} has a missing or unknown setting ({error}). "
            "Restore the file, or start a new run."
        ) from error


def _protect_model(file: Path) -> None:
    """Resuming replaces the model, which may hold more than the checkpoint does."""
    if not file.exists():
        return
    cure = "To resume all the same, add overwrite=true."
    try:
        added = (of_file(storage.unpack(file))["state"].get("schema") or {}).get("added_rows")
    except TorchemError as error:
        raise TorchemError(f"{error} Resuming would replace it. {cure}") from error
    if added:
        raise TorchemError(
            f"torchem update has added {added:,} rows to the model in {file.parent}, and resuming "
            f"would forget them. {cure}"
        )
