"""The entry point. It imports a command only when asked, so that each loads only what it needs."""

import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pkgutil import resolve_name

from torchem.cli import messages
from torchem.errors import TorchemError

#: The module that defines each command.
_HOMES = {
    "train": "train",
    "predict": "saved",
    "update": "saved",
    "forecast": "saved",
    "export": "export",
    "papers": "papers",
}
_HELP = """\
Train a PyTorch network by EM: no learning rate, no validation set, and error bars.

  torchem train dataset=robot_arm
  torchem train dataset=table dataset.path=plant.csv dataset.target=NO2 output_dir=run1
  torchem train dataset=shapes network=cnn
  torchem train resume=run1 trainer.max_iter=400
  torchem predict model=run1 data=new.csv
  torchem update model=run1 data=new.csv
  torchem export model=run1
  torchem train model=forecast dataset=table dataset.path=sales.csv dataset.target=units \\
      dataset.time=month output_dir=run2
  torchem forecast model=run2 steps=12
  torchem train --multirun network=mlp,rbf seed=0,1,2
  torchem papers

torchem COMMAND --help lists the settings; torchem --version prints the version."""

_COMMAND_HELP = {
    "train": """\
Usage: torchem train [KEY=VALUE ...]

  dataset=robot_arm|simple_regression|sequential|tanh|juggling|tremor|table
    dataset.path=FILE          for tremor and table: text, Excel, Parquet, NumPy, MATLAB, or -
    dataset.target=A[,B]       the columns to predict
    dataset.inputs=C[,D]       default: every other column of numbers or categories
    dataset.time=COLUMN|row    makes the rows a series; its end is the test part
    dataset.lags=K             adds the targets' K past values to a series' inputs
    dataset.weight=COLUMN      how much each row counts
    dataset.missing=-200       extra markers of a missing value
    dataset.decimal=point|comma  dataset.dayfirst=true|false  dataset.header=LINE|0
    dataset.sheet=NAME  dataset.encoding=cp1250  dataset.first_year=1950      where left open
  dataset=shapes               generated images of five shapes
  dataset._target_=MODULE.CLASS      a torch Dataset; dataset.NAME=VALUE goes to its constructor
    dataset.test.NAME=VALUE    the arguments that differ for the test rows, or another _target_
    dataset.test_fraction=0.2  dataset.batch_size=128  dataset.workers=0
  network=mlp|rbf|recurrent|cnn|custom  network.hidden=50, network._target_=my_nets.Wide
  model=calibrated|classic              model.drift=false, model.structure.R=full
    model.likelihood=auto|gaussian|student_t|bernoulli|categorical|poisson|negative_binomial
      |gamma|lognormal                  or model.likelihood._target_=my_nets.Weibull
    model.noise=varying        heteroscedastic noise, which follows the prediction and the inputs
    model.covariance=auto|kronecker|full|lowrank|block|diagonal      kronecker reads batches
    model.pretrained=true      the network keeps its units, and its weights are the prior's mean
    model.classes=A,B          default: the labels in the file
    model.members=auto|5       auto, the default for a table without a network, is
                               a committee that builds its own members
    model.adapt=em|fixed|evidence|map|sutton|jazwinski      how R and Q follow new rows
    model.warmup=N             rows of back-propagation in a cold start
  model=forecast               a series' level, slope, seasons and past; dataset.sequence=COLUMN
  model=latent                 a dynamical system with a hidden state; the rows are a series
    model.state_dim=2|auto  model.kernels=N  model.refine=false  dataset.sequence=COLUMN
    model.dynamics=auto|linear|mlp|rbf|fixed     or model.dynamics._target_=my_nets.Wide
    model.observation=auto|linear|mlp|rbf|fixed
  model=switching              regimes in the target columns
    model.classes=2|auto  model.order=1|auto  model.noise=gaussian  model.labels=COLUMN
  model=NAME                   a family that an installed package adds
  experiment=robot_arm|simple_regression|tremor|sequential|tanh|juggling      the papers' runs
  trainer.max_iter=N           0 starts cold, and learns row by row
  trainer.tol=X  seed=N
  trainer.logger=csv           beside TensorBoard; or trainer.logger._target_=MODULE.CLASS
  output_dir=FOLDER  overwrite=true  resume=FOLDER
  trust=MODULE.CLASS           lets a resumed run import code that is not built in

Add --cfg job to print every setting and stop, or --info for Hydra's account of them. With
--multirun, KEY=A,B makes a run for each value; hydra/launcher=ray spreads those runs over Ray, and
trainer.ray=local|ADDRESS one run's pieces. With hydra/sweeper=NAME a plugin chooses the runs, by
objective=METRIC (default -test_log_likelihood).""",
    "forecast": """\
Usage: torchem forecast model=RUN_FOLDER steps=N [data=FILE.csv]

Writes CSV to standard output: the time of each of the next N steps, with the target's mean, std
and 95% interval. It takes any run on a series of numbers. A model with inputs needs their future
values in the file, which is read with the options of torchem predict.

Add trust=MODULE.CLASS if the run's network or likelihood is not built in.""",
    "export": """\
Usage: torchem export model=RUN_FOLDER|MODEL.pt [output_dir=FOLDER]

Writes a network or a committee as files that run without torchem: model.pt2 for torch.export.load,
model.onnx for ONNX Runtime, and encoding.json, which says how a table's columns become their input.
They go to the folder `export` beside the model. ONNX needs pip install '.[onnx]'.

Add trust=MODULE.CLASS if the run's network or likelihood is not built in.""",
    "papers": """\
Usage: torchem papers [tremor=FILE] [output_dir=FOLDER]

Runs every paper's experiment, and prints the paper's figure beside ours. Takes several minutes.""",
    "predict": """\
Usage: torchem predict model=RUN_FOLDER|MODEL.pt data=FILE.csv

Finds the model's input columns by name, and writes CSV to standard output: for each row,
each target's mean, std, and the lower and upper ends of its 95% interval; for classes, the
most probable label and each class's probability. A latent model fills the gaps between the
file's targets, and simulates where there are no more.

The file is read as in training, unless dataset.decimal, dayfirst, header, sheet, first_year or
missing is given. Text that is not Unicode needs dataset.encoding. data=- reads standard input.

Add trust=MODULE.CLASS if the run's network or likelihood is not built in.""",
    "update": """\
Usage: torchem update model=RUN_FOLDER data=FILE.csv

Predicts each row and then learns from its target. Writes the CSV of torchem predict, with each
row's surprise (standardised residual), and then saves the model. A failure leaves it as it was.
The model from before the call is kept as model.previous.pt. A latent model learns only its state.
It takes the options of torchem predict.

Add trust=MODULE.CLASS if the run's network or likelihood is not built in.""",
}


def program(arguments: Sequence[str] | None = None) -> int:
    """`main` as a whole process, which may tune the garbage collector."""
    # Importing torch and Lightning makes a million lasting objects, and scanning them again and
    # again, and once more at exit, takes longer than a small fit.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = main(arguments)
    gc.freeze()
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        if "--version" in (command, *rest):
            print(f"torchem {version('torchem')}")
        elif {"-h", "--help"} & {command, *rest}:
            print(_COMMAND_HELP.get(command, _HELP))
        else:
            with messages.plain_warnings(), messages.quiet_writer_threads():
                _run(command, rest)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left; Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if (message := messages.failure(error)) is None:
            raise
        messages.tell(f"Error: {message}")
        return 2
    except KeyboardInterrupt:
        messages.tell("Interrupted.")
        return 130
    return 0


def _run(command: str, arguments: list[str]) -> None:
    if command not in _HOMES:
        raise TorchemError(f"There is no command {command!r}. Use one of {', '.join(_HOMES)}.")
    flags = ("--cfg=", "--info=")
    arguments = [part for word in arguments for part in word.split("=", word.startswith(flags))]
    if command == "train" and {"--info", "-i"} & {*arguments}:
        from torchem.cli.hydra_calls import info

        info(["--info" if word == "-i" else word for word in arguments])
    elif command == "train" and {"--multirun", "-m"} & {*arguments}:
        from torchem.cli.sweep import sweep

        sweep([word for word in arguments if word not in ("--multirun", "-m")])
    else:
        resolve_name(f"torchem.cli.{_HOMES[command]}:{command}")(arguments)
