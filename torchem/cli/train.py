"""`torchem train`: from a configuration to a finished run folder."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from torchem.cli import families, messages, run_folder, trust
from torchem.cli.arguments import Config, as_path, pairs
from torchem.cli.configuration import configure, reconfigure
from torchem.core import files, storage
from torchem.core.tasks import on_ray
from torchem.errors import TorchemError
from torchem.family.series import SeriesRun
from torchem.tables.builtin.generated import (
    juggling,
    robot_arm,
    sequential,
    simple_regression,
    tanh,
)
from torchem.tables.builtin.tremor import tremor
from torchem.tables.schema import unquote
from torchem.tables.source import Source
from torchem.weights.command import WeightRun

_SOURCES: dict[str, Callable[..., Source]] = {
    "juggling": juggling,
    "robot_arm": robot_arm,
    "sequential": sequential,
    "simple_regression": simple_regression,
    "tanh": tanh,
    "tremor": tremor,
}


def train(arguments: list[str]) -> None:
    arguments, trusted = trust.split(arguments)
    show = "--cfg" in arguments
    given = pairs([word for word in arguments if not (show and word in ("--cfg", "job"))], "train")
    resumed = as_path(unquote(given.pop("resume"))) if "resume" in given else None
    with _blaming_edits(resumed):
        config = configure(given) if resumed is None else reconfigure(resumed, given)
        if show:
            print(run_folder.as_yaml(config), end="")
            return
        if resumed is not None:
            trust.check(config, resumed, trusted)
        family = families.of_config(config)
        source = _read(config, _SOURCES | {"table": family.table})
        run = family.run(config, source)
    for note in source.notes:
        messages.tell(note)

    folder = resumed or run_folder.choose(config["output_dir"], config["dataset"]["name"])
    with run_folder.claim(folder, config, resumed is not None) as claim:
        if resumed is not None and not ("overwrite" in given and config["overwrite"]):
            _protect_model(folder / run_folder.MODEL)
        try:
            _fit(run, config["trainer"], folder, claim, resumed is not None)
            metrics = run.write_results(folder)
        except KeyboardInterrupt:
            if claim.resumable:
                changes = [f"{key}={value}" for key, value in given.items() if resumed]
                messages.tell(f"To go on: {messages.resume_command(folder, *changes)}")
            raise
        except OSError as error:  # TensorBoard writes its own files.
            raise files.write_error(folder, error) from error
    print(messages.summary(metrics, folder))


def _fit(
    run: WeightRun | SeriesRun,
    settings: Config,
    folder: Path,
    claim: run_folder.Claim,
    resumed: bool,
) -> None:
    from_checkpoint = resumed and (folder / run_folder.CHECKPOINT).exists()
    if settings["max_iter"] == 0 and not from_checkpoint and isinstance(run, WeightRun):
        run.start_cold()
    else:
        # Lightning takes seconds to import, so most mistakes are reported before it is.
        from torchem.cli.fitting import fit

        with on_ray(settings["ray"]) if settings["ray"] else nullcontext():
            fit(run.model, run.dataset, settings, folder, from_checkpoint, claim.settle)
    claim.settle()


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


def _read(config: Config, sources: dict[str, Callable[..., Source]]) -> Source:
    name, model = config["dataset"]["name"], config["model"]
    if name not in sources:
        raise TorchemError(f"dataset.name must be one of {', '.join(sources)}.")
    arguments = {k: v for k, v in config["dataset"].items() if k not in ("name", "suggested")}
    if name == "table" and "likelihood" in model:
        arguments |= {key: model[key] for key in ("likelihood", "classes") if key in model}
    return sources[name](**arguments)


def _protect_model(file: Path) -> None:
    """Resuming replaces the model, which may hold more than the checkpoint does."""
    if not file.exists():
        return
    cure = "To resume all the same, add overwrite=true."
    try:
        added = storage.unpack(file)["metadata"].get("table", {}).get("added_rows")
    except TorchemError as error:
        raise TorchemError(f"{error} Resuming would replace it. {cure}") from error
    if added:
        raise TorchemError(
            f"torchem update has added {added:,} rows to the model in {file.parent}, and resuming "
            f"would forget them. {cure}"
        )
