"""Fits on a GPU, side by side with one run of AdamW at a rate of 0.003.

    python benchmarks/gpu.py [task ...]

The rows are generated, and wait on the device, so that no loader hides a step's cost. Times are
wall-clock seconds, after a small fit has warmed both methods up.
"""

import sys
import time
import warnings
from functools import partial

import deep_tasks as tasks
import torch
from deep import figures, model_of, show
from torch import nn

DEVICE = "cuda"


def pictures(rows):
    """Ten blurred patterns, shifted and under noise."""
    torch.manual_seed(0)
    patterns = nn.functional.avg_pool2d(torch.randn(10, 1, 32, 32), 5, 1)
    y = torch.randint(10, (rows + 4000,))
    x = torch.stack([patterns[label].roll(int(torch.randint(-4, 5, ())), -1) for label in y])
    x += torch.randn_like(x)
    return x[:rows], y[:rows], x[rows:], y[rows:]


TASKS = {
    "regression": tasks.DEVELOPMENT["smooth"],
    "classes": tasks.DEVELOPMENT["labels"],
    "cnn": tasks.Task(tasks.cnn, partial(pictures, 10_000), epochs=15),
    "wide": tasks.Task(
        partial(tasks.mlp, 64, 1024, 1024, 1024, 1),
        partial(tasks.simulated, 100_000, 64, 0.2),
        epochs=20,
        batch=1024,
    ),
}


def timed(call, *arguments, **options):
    torch.accelerator.synchronize()
    start = time.perf_counter()
    result = call(*arguments, **options)
    torch.accelerator.synchronize()
    return result, time.perf_counter() - start


def shuffled(x, y, batch, shuffle=False):
    """As `deep_tasks.loader`, but each batch is one indexing on the device."""
    rows = torch.utils.data.TensorDataset(x, y)
    order = (torch.utils.data.RandomSampler if shuffle else torch.utils.data.SequentialSampler)(
        rows
    )
    batches = torch.utils.data.BatchSampler(order, batch, False)
    return torch.utils.data.DataLoader(rows, None, sampler=batches)


def race(name):
    task = TASKS[name]
    x, y, x_test, y_test = (part.to(DEVICE) for part in task.data())
    tasks.trained(task._replace(epochs=2), task.network().to(DEVICE), x[:999], y[:999], 0.003, 0.01)
    network = tasks.built(task, 0).to(DEVICE)
    (_, scale), seconds = timed(tasks.adamw, task, network, x, y, 0.003, 0.01)
    f = tasks.outputs(network, x_test, y_test)
    loss = tasks.calibrated_loss(f, y_test, scale)
    show(name, "AdamW", error=tasks.error_of(f, y_test), loss=loss, seconds=seconds)

    fit = {"progress": False, "batch_size": task.batch}
    model_of(task.network().to(DEVICE), y, covariance="kronecker").fit(
        x[:99], y[:99], None, 1, **fit
    )
    model = model_of(tasks.built(task, 0).to(DEVICE), y, covariance="kronecker")
    _, seconds = timed(model.fit, x, y, **fit)
    prediction, predicting = timed(model.predict, x_test)
    _, updating = timed(model.update, x_test[:1000], y_test[:1000])
    costs = {"seconds": seconds, "passes": len(model.history), "predict": predicting}
    show(name, "torchem", **figures(prediction, y_test), **costs, update=updating)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tasks.loader = shuffled
    for task_name in sys.argv[1:] or TASKS:
        race(task_name)
