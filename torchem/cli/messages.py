"""What the terminal shows. Results go to standard output, and all else to standard error."""

import re
import shlex
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchem.errors import TorchemError, TorchemWarning


def tell(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning as one line, without the source code that raised it."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        tell(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", TorchemWarning)
        # These speak to the libraries' callers, not to the command's user.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        warnings.showwarning = show
        yield


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Keep our own warnings as they are shown, for the report."""
    noted, show = list[str](), warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, TorchemWarning) and str(message) not in noted:
            noted.append(str(message))
        show(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted


@contextmanager
def quiet_writer_threads() -> Iterator[None]:
    """TensorBoard's thread would print a traceback for an error that it also hands to us."""
    before = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        if not issubclass(failure.exc_type, OSError):
            before(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = before


def as_command(words: list[str]) -> str:
    """Quoted for this system's shell."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def write_sheet(text: str) -> None:
    """In UTF-8, if the terminal's own encoding would lose some of it."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode(errors="replace"))
    else:
        sys.stdout.write(text)
    sys.stdout.flush()


def failure(error: Exception) -> str | None:
    """The message for an error that the user can mend. None for a fault in the code."""
    if isinstance(error, TorchemError | OSError):
        return str(error)
    # torch reports it as a RuntimeError.
    if isinstance(error, MemoryError) or re.search("allocate memory|out of memory", str(error)):
        return "There is not enough memory. Use fewer rows or a smaller network."
    return None


def resume_command(folder: Path, *more: str) -> str:
    return as_command(["torchem", "train", f"resume={folder}", *more])


def summary(metrics: Mapping[str, Any], folder: Path, *trust: str) -> str:
    iterations = metrics["iterations"]
    if not iterations:
        lines = ["Learned row by row from a cold start, without EM."]
    elif metrics["converged"]:
        lines = [f"Converged after {iterations} iterations."]
    else:
        command = resume_command(folder, f"trainer.max_iter={2 * iterations}", *trust)
        lines = [f"Stopped after {iterations} iterations, not converged. To go on: {command}"]
    score, key, style = "RMSE", "test_rmse", ".4g"
    if "test_error_rate" in metrics:
        score, key, style = "error rate", "test_error_rate", ".1%"
    how = ", one step ahead" if {f"{key}_frozen", f"{key}_seasonal_naive"} & {*metrics} else ""
    how = ", free run" if f"{key}_one_step" in metrics else how
    figures = (
        ("Train MSE", "train_mse", ".4g"),
        ("Test MSE", "test_mse", ".4g"),
        (f"Test {score}", key, style),
        ("  frozen model", f"{key}_frozen", style),
        ("  last value", f"{key}_last_value", style),
        ("  last season", f"{key}_seasonal_naive", style),
        ("  linear model", f"{key}_linear", style),
        ("  one step ahead", f"{key}_one_step", style),
        ("Test log-loss", "test_log_loss", ".4g"),
        ("95% coverage", "test_coverage_95", ".1%"),
        ("Noise R", "R", ".4g"),
        ("trace(Q)", "trace_Q", ".3g"),
        ("Stage kept", "chosen_stage", ""),
        ("Drifts", "drifts", ""),
        ("Fit again", "refit", ""),
        ("Covariance", "covariance", ""),
    )
    for label, name, form in figures:
        if name == "R" and "test_log_loss" in metrics:
            continue  # Classes have no noise to learn.
        value = metrics.get(name)
        value = ("yes" if value else "no") if isinstance(value, bool) else value
        values = value if isinstance(value, list) else [value]
        if shown := [format(one, form) for one in values if one is not None]:
            remark = how if name == key else ""
            lines.append(f"  {label:<16} {', '.join(shown)}{remark}")
    lines += [
        f"Run folder: {folder}",
        f"Report:     {folder / 'report.html'}",
        f"Dashboard:  {as_command(['tensorboard', '--logdir', str(folder / 'tensorboard')])}",
    ]
    return "\n".join(lines)
