"""`torchem train`: from a configuration to a finished run folder."""

from collections.abc import Callable
from pathlib import Path

from torchem.cli import families, messages, run_folder
from torchem.cli.arguments import Config, as_path, pairs
from torchem.cli.configuration import configure, reconfigure
from torchem.cli.saved import Saved
from torchem.cli.weight_run import WeightRun
from torchem.data.columns import unquote
from torchem.data.generated import juggling, robot_arm, sequential, simple_regression, tanh
from torchem.data.source import Source
from torchem.data.tremor import tremor
from torchem.errors import TorchemError

_SOURCES: dict[str, Callable[..., Source]] = {
    "juggling": juggling,
    "robot_arm": robot_arm,
    "sequential": sequential,
    "simple_regression": simple_regression,
    "tanh": tanh,
    "tremor": tremor,
}


def train(arguments: list[str]) -> None:
    show = "--cfg" in arguments
    given = pairs([word for word in arguments if not (show and word in ("--cfg", "job"))], "train")
    resumed = as_path(unquote(given.pop("resume"))) if "resume" in given else None
    config = configure(given) if resumed is None else reconfigure(resumed, given)
    if show:
        print(run_folder.as_yaml(config), end="")
        return
    if resumed is not None and not ("overwrite" in given and config["overwrite"]):
        _protect_updates(resumed)

    family = families.of_config(config)
    source = _read(config, _SOURCES | {"table": family.table})
    run = family.run(config, source)
    for note in source.notes:
        messages.tell(note)

    folder = resumed or run_folder.claim(
        config["output_dir"], config["dataset"]["name"], config["overwrite"]
    )
    checkpoint = folder / run_folder.CHECKPOINT
    try:
        if resumed is None:
            run_folder.write_config(folder, config)
        cold = config["trainer"]["max_iter"] == 0 and not checkpoint.exists()
        if cold and isinstance(run, WeightRun):
            run.start_cold()
        else:
            # Lightning takes seconds to import, so most mistakes are reported before it is.
            from torchem.cli.fitting import fit

            fit(run.model, run.dataset, config["trainer"], folder)
    except BaseException as error:
        if resumed is None and not checkpoint.exists():
            run_folder.clear(folder)  # Or the corrected command would be refused.
        elif isinstance(error, KeyboardInterrupt):
            messages.tell(f"To go on: {messages.resume_command(folder)}")
        raise
    run_folder.write_config(folder, config)
    print(messages.summary(run.write_results(folder), folder))


def _read(config: Config, sources: dict[str, Callable[..., Source]]) -> Source:
    name, model = config["dataset"]["name"], config["model"]
    if name not in sources:
        raise TorchemError(f"dataset.name must be one of {', '.join(sources)}.")
    arguments = {k: v for k, v in config["dataset"].items() if k not in ("name", "suggested")}
    if name == "table" and "likelihood" in model:
        arguments |= {key: model[key] for key in ("likelihood", "classes") if key in model}
    return sources[name](**arguments)


def _protect_updates(folder: Path) -> None:
    try:
        added = Saved.load(folder / run_folder.MODEL).added_rows
    except TorchemError:
        return  # A model that is absent or damaged holds nothing to lose.
    if added:
        raise TorchemError(
            f"torchem update has added {added:,} rows to the model in {folder}, and resuming would "
            "forget them. To resume all the same, add overwrite=true."
        )
