"""A small U-Net on generated masks of three classes, beside AdamW: `python benchmarks/masks.py`.

Each image of 32 × 32 has a disc and a square under noise. AdamW's rate is the best of three on a
tenth of the 300 training images. Times are CPU seconds on one thread, of one run each.
"""

import time
import warnings

import deep_tasks as tasks
import torch
from deep import show, warm_up
from torch import nn

import torchem

SIDE, BATCH, EPOCHS, SEEDS = 32, 16, 30, range(3)


def images(count):
    row, column = torch.meshgrid(*[torch.arange(SIDE)] * 2, indexing="ij")
    centres = 6 + 20 * torch.rand(2, 2, count, 1, 1)
    sizes = 3 + 4 * torch.rand(2, count, 1, 1)
    down, across = row - centres[0], column - centres[1]
    y = (down[0].hypot(across[0]) < sizes[0]).long()
    y[down[1].abs().maximum(across[1].abs()) < sizes[1]] = 2
    return torch.tensor([0.0, 1.0, -1.0])[y][:, None] + torch.randn(count, 1, SIDE, SIDE), y


def block(inputs, outputs):
    first, second = (nn.Conv2d(width, outputs, 3, padding=1) for width in (inputs, outputs))
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU())


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.middle, self.up = block(1, 8), block(8, 16), block(24, 8)
        self.head = nn.Conv2d(8, 3, 1)

    def forward(self, x):
        fine = self.down(x)
        coarse = self.middle(nn.functional.max_pool2d(fine, 2))
        coarse = nn.functional.interpolate(coarse, scale_factor=2)
        return self.head(self.up(torch.cat([fine, coarse], 1)))


@torch.no_grad()
def iou(network, x, y):
    labels = network(x).argmax(1)
    each = [((labels == c) & (y == c)).sum() / ((labels == c) | (y == c)).sum() for c in range(3)]
    return float(sum(each) / 3)


def by_adamw(seed, x, y, rate):
    task = tasks.Task(UNet, None, EPOCHS, BATCH)
    network, start = tasks.built(task, seed), time.process_time()
    loss, _ = tasks.trained(task, network, x, y, rate, 0.01)
    return loss, network, time.process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    (x, y), test = images(300), images(200)
    warm_up()
    rate = min((0.001, 0.003, 0.01), key=lambda rate: by_adamw(0, x, y, rate)[0])
    for seed in SEEDS:
        _, network, seconds = by_adamw(seed, x, y, rate)
        show("AdamW", rate=rate, iou=iou(network, *test), seconds=seconds)
        torch.manual_seed(seed)
        model, start = (
            torchem.StateSpaceModel(UNet(), likelihood="categorical"),
            time.process_time(),
        )
        model.fit(tasks.loader(x, y, BATCH, True), progress=False)
        seconds = time.process_time() - start
        show("torchem", iou=iou(model.network, *test), seconds=seconds, passes=len(model.history))
