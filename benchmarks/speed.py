"""torchem's speed beside its peers: `python benchmarks/speed.py [SECTION ...]`."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from functools import partial
from pathlib import Path
from statistics import median

import peers
import public_data
import timing
import torch
from race import PEERS, Race
from timing import Row
from workload import HELD, OUTPUTS, drifting_arm, drifting_linear, mean_iteration, warm_up


def against_smoothers(rows: int, weights: int, faster: float, repeats: int) -> Iterator[Row]:
    problem = drifting_arm(rows, weights)
    # torchem goes first, while no other library's threads are spinning.
    ours = mean_iteration(problem, 2 * HELD, repeats)
    textbook, textbook_means = peers.textbook(problem)
    dynamax, means = peers.dynamax(problem)
    peers.check_agreement("dynamax", means, textbook_means)
    for span, seconds in ours.items():
        row = partial(Row, f"{rows} rows, {weights} weights, {span}", seconds)
        yield row("dynamax pass", dynamax, faster=faster)
        yield row("textbook pass", textbook)


def small(smoke: bool) -> Iterator[Row]:
    """An EM iteration against one smoother pass, on a small network"""
    return against_smoothers(200, 102, faster=10, repeats=1 if smoke else 5)


def medium(smoke: bool) -> Iterator[Row]:
    """An EM iteration against one smoother pass, on a medium network"""
    return against_smoothers(*((150, 52) if smoke else (500, 502)), faster=100, repeats=2)


def large(smoke: bool) -> Iterator[Row]:
    """An EM iteration against the time of torch.mm for 10·N·c·m² flops"""
    rows, weights = (200, 202) if smoke else (2000, 2002)
    ours = mean_iteration(drifting_arm(rows, weights), HELD + 5)
    product = peers.matrix_product(10 * rows * OUTPUTS * weights**2, size=rows)
    for span, seconds in ours.items():
        yield Row(f"{rows} rows, {weights} weights, {span}", seconds, "torch.mm", product, 3)


def linear(smoke: bool) -> Iterator[Row]:
    """An EM iteration against one of pykalman's, on a linear network"""
    rows, weights = 200, 22 if smoke else 102
    problem = drifting_linear(rows, weights)
    ours = mean_iteration(problem, 2 * HELD, repeats=1 if smoke else 5)
    pykalman, means = peers.pykalman(problem)
    peers.check_agreement("pykalman", means, peers.textbook(problem)[1])
    for span, seconds in ours.items():
        yield Row(f"{rows} rows, {weights} weights, {span}", seconds, "pykalman EM", pykalman)


def robot_arm(smoke: bool) -> Iterator[Row]:
    """From a cold model to a test error of 0.0063; medians over five seeds"""
    if torch.get_num_threads() > 1 and not smoke:
        # Beside torch's threads, SciPy's take ten times as long, which would flatter us.
        print("Not measured. Run it on one core: taskset -c 0 python benchmarks/speed.py robot_arm")
        return
    try:
        data = public_data.robot_arm()
    except SystemExit as missing:
        print(f"Not measured. {missing}")
        return
    race = Race(data, goal=0.5, seeds=1) if smoke else Race(data, goal=0.0063, seeds=5)
    warm_up()
    times, iterations = zip(*map(race.first_reached, race.seeds))
    print(f"torchem's iterations to the goal, by seed: {iterations}")
    ours = {
        "to the first iteration at the goal": median(times),
        "a whole fit(), stopped there": median(map(race.whole_fit, race.seeds, iterations)),
    }
    for name in PEERS:
        theirs, setting = race.best_of(name)
        print(f"{name} is best with {setting}", flush=True)
        for case, seconds in ours.items():
            yield Row(case, seconds, name, theirs, faster=2 if "SciPy" in name else None)


def demo(smoke: bool) -> Iterator[Row]:
    """The README's demo, less the time to import torch and Lightning; each the best of a few"""

    def seconds(*words: str) -> float:
        command = [sys.executable, *words]
        return timing.timed(lambda: subprocess.run(command, capture_output=True, check=True), 15)[0]

    script = str(Path(__file__).parents[1] / "scripts" / "train.py")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        whole = seconds(script, "dataset=robot_arm")
    imports = seconds("-c", "import torch, pytorch_lightning")
    yield Row(f"{whole:.1f} s less {imports:.1f} s", whole - imports, "the limit", 3, at_most=1)


if __name__ == "__main__":
    sections = small, medium, large, linear, robot_arm, demo
    timing.main(__doc__, {run.__name__: run for run in sections})
