"""The tasks of `deep.py`, and the peers: AdamW and Muon on one cycle, tuned on held-out rows."""

import copy
import gzip
import itertools
import json
import os
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import public_data
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import DataLoader, TensorDataset

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
FASHION = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
PEERS = "AdamW", "Muon"
#: Keeps the embeddings and the peer's chosen settings from one run to the next.
CACHE = Path(os.environ.get("TORCHEM_CACHE", Path(__file__).parents[1] / "outputs" / "deep"))


class Task(NamedTuple):
    network: Callable[[], nn.Module]
    #: x and y for training, and for testing.
    data: Callable[[], tuple]
    epochs: int = 30
    batch: int = 128
    rates: tuple = (0.001, 0.003, 0.01)
    decays: tuple = (0.01, 0.3)
    pretrained: bool = False


def mlp(*widths):
    layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def cnn(side=28):
    stages = [
        (nn.Conv2d(a, b, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)) for a, b in ((1, 16), (16, 32))
    ]
    return nn.Sequential(*stages[0], *stages[1], nn.Flatten(), *mlp(32 * (side // 4) ** 2, 128, 10))


def lora(classes):
    import peft
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    base = transformers.AutoModelForSequenceClassification.from_pretrained(
        ENCODER, num_labels=classes
    )
    config = peft.LoraConfig(
        task_type="SEQ_CLS", r=8, lora_alpha=16, target_modules=["query", "value"]
    )
    return peft.get_peft_model(base, config)


def images(part, rows, shape):
    def read(kind, header):
        return np.frombuffer(
            gzip.decompress((FASHION / f"{part}-{kind}-ubyte.gz").read_bytes())[header:], np.uint8
        )

    x = torch.tensor(read("images-idx3", 16).reshape(-1, *shape)[rows]).float().div_(255)
    return x, torch.tensor(read("labels-idx1", 8)[rows]).long()


def fashion(*shape, rows=10_000):
    return *images("train", slice(rows), shape), *images("t10k", slice(5000), shape)


def other_fashion(*shape, rows=10_000):
    """Rows that no task of the benchmark has."""
    return *images("train", slice(40_000, 40_000 + rows), shape), *images(
        "train", slice(20_000, 40_000), shape
    )


def standardised(table, rows):
    table = torch.tensor((table - table[:rows].mean(0)) / table[:rows].std(0)).float()
    return table[:rows, :-1], table[:rows, -1:], table[rows:, :-1], table[rows:, -1:]


def kin8nm():
    table = pd.read_csv(public_data.path("uci_kin8nm.csv")).to_numpy()
    return standardised(table[np.random.default_rng(0).permutation(len(table))[:8000]], 6000)


def tokens(texts, length):
    import transformers

    tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)
    return dict(
        tokenizer(
            list(texts), padding=True, truncation=True, max_length=length, return_tensors="pt"
        )
    )


@torch.no_grad()
def embedded(name):
    if not (file := CACHE / f"{name}.pt").exists():
        import transformers

        encoder, parts = transformers.AutoModel.from_pretrained(ENCODER), []
        for texts in np.array_split(texts_of(name).text.to_numpy(), 200):
            mask = (given := tokens(texts, 128))["attention_mask"][..., None]
            parts.append((encoder(**given).last_hidden_state * mask).sum(1) / mask.sum(1))
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save(torch.cat(parts), file)
    return torch.load(file)


@cache
def texts_of(name):
    return pd.read_csv(public_data.path({"trec": "trec.csv", "banking": "banking77.csv.gz"}[name]))


def text_task(name, as_tokens):
    table = texts_of(name)
    x = tokens(table.text, 16) if as_tokens else embedded(name)
    y, train = (
        torch.tensor(pd.factorize(table.label, sort=True)[0]),
        torch.tensor(table.part == "train"),
    )
    return take(x, train), y[train], take(x, ~train), y[~train]


def take(x, rows):
    return {key: part[rows] for key, part in x.items()} if isinstance(x, dict) else x[rows]


LORA = {
    "epochs": 8,
    "batch": 32,
    "rates": (0.0003, 0.001, 0.003),
    "decays": (0.1,),
    "pretrained": True,
}
TASKS = {
    "fashion_mlp": Task(partial(mlp, 784, 256, 256, 10), partial(fashion, 784)),
    "fashion_cnn": Task(cnn, partial(fashion, 1, 28, 28), epochs=15),
    "kin8nm": Task(partial(mlp, 8, 256, 256, 1), kin8nm, epochs=60),
    "trec_lora": Task(partial(lora, 6), partial(text_task, "trec", True), **LORA),
    "banking_head": Task(partial(nn.Linear, 384, 77), partial(text_task, "banking", False)),
}
MILLION = {"million": Task(partial(mlp, 784, 1024, 256, 10), partial(fashion, 784))}


def simulated(rows, inputs, noise, width=16, classes=0, gain=1.5):
    """A random tanh network's outputs, with noise or as labels."""
    rng = np.random.default_rng(rows)
    x = rng.uniform(-1.7, 1.7, (rows + 4000, inputs))
    hidden = np.tanh(
        gain * x @ rng.normal(size=(inputs, width)) / inputs**0.5 + rng.normal(size=width)
    )
    f = np.sin(1.5 * hidden @ rng.normal(size=(width, width)) / width**0.5) @ rng.normal(
        size=(width, classes or 1)
    )
    f = (f - f.mean(0)) / f.std(0)
    if not classes:
        return standardised(np.hstack([x, f + noise * rng.normal(size=f.shape)]), rows)
    x, y = torch.tensor(x).float(), torch.tensor((f / noise + rng.gumbel(size=f.shape)).argmax(1))
    return x[:rows], y[:rows], x[rows:], y[rows:]


def few_intents(as_tokens):
    """Thirty of the intents, split within the training rows."""
    x, y, *_ = text_task("banking", as_tokens)
    rows = (y < 30).nonzero()[:, 0]
    return take(x, rows[:1000]), y[rows[:1000]], take(x, rows[1000:]), y[rows[1000:]]


def question_head():
    x, y, *_ = text_task("trec", False)
    return x[:600], y[:600], x[600:], y[600:]


class Reader(nn.Module):
    """An image as a sequence of rows, through layers that are neither linear nor convolutional."""

    def __init__(self):
        super().__init__()
        self.recurrent, self.norm, self.head = (
            nn.GRU(56, 64, batch_first=True),
            nn.LayerNorm(64),
            nn.Linear(64, 10),
        )

    def forward(self, x):
        return self.head(self.norm(self.recurrent(x)[1][0]))


#: The defaults were chosen on these, which share no test row with the tasks above.
DEVELOPMENT = {
    "images_mlp": Task(partial(mlp, 784, 256, 256, 10), partial(other_fashion, 784)),
    "images_cnn": Task(cnn, partial(other_fashion, 1, 28, 28, rows=4000), epochs=15),
    "images_gru": Task(Reader, partial(other_fashion, 14, 56, rows=4000)),
    "smooth": Task(partial(mlp, 8, 128, 128, 1), partial(simulated, 6000, 8, 0.2), epochs=60),
    "tall": Task(partial(mlp, 20, 128, 128, 1), partial(simulated, 40_000, 20, 0.8), epochs=20),
    "short": Task(partial(mlp, 5, 128, 128, 1), partial(simulated, 600, 5, 0.1), epochs=200),
    "labels": Task(partial(mlp, 12, 128, 128, 5), partial(simulated, 8000, 12, 0.3, classes=5)),
    "question_head": Task(partial(nn.Linear, 384, 6), question_head, epochs=60),
    "intent_head": Task(partial(nn.Linear, 384, 30), partial(few_intents, False), epochs=60),
    "intent_lora": Task(partial(lora, 30), partial(few_intents, True), **LORA),
}
ALL = TASKS | MILLION | DEVELOPMENT


def loader(x, y, batch, shuffle=False):
    """As a user would build it."""
    if not isinstance(x, dict):
        return DataLoader(TensorDataset(x, y), batch, shuffle)
    return DataLoader([take(x, row) | {"labels": y[row]} for row in range(len(y))], batch, shuffle)


def forward(network, batch):
    """The outputs and the targets."""
    if not isinstance(batch, dict):
        return network(batch[0]), batch[1]
    return network(**{key: part for key, part in batch.items() if key != "labels"}).logits, batch[
        "labels"
    ]


@torch.no_grad()
def outputs(network, x, y):
    network.eval()
    return torch.cat([forward(network, batch)[0] for batch in loader(x, y, 500)])


def calibrated_loss(f, y, scale):
    """`scale` is a temperature, or the noise's standard deviation."""
    if y.is_floating_point():
        return -float(torch.distributions.Normal(f, scale).log_prob(y).mean())
    return float(cross_entropy(f / scale, y))


def error_of(f, y):
    return float(
        mse_loss(f, y).sqrt() if y.is_floating_point() else (f.argmax(1) != y).float().mean()
    )


def best_scale(f, y):
    if y.is_floating_point():
        return error_of(f, y)
    return min(np.geomspace(0.25, 8, 61).tolist(), key=lambda scale: calibrated_loss(f, y, scale))


def optimisers(peer, weights, rate, decay):
    """Muon takes the hidden matrices, as its authors advise, or else the only one."""
    matrices = [weight for weight in weights if weight.ndim == 2 and peer == "Muon"]
    hidden = matrices[:-1] or matrices
    others = [weight for weight in weights if all(weight is not one for one in hidden)]
    each = [torch.optim.AdamW(others, rate, weight_decay=decay)]
    if hidden:
        each.append(torch.optim.Muon(hidden, rate, decay, adjust_lr_fn="match_rms_adamw"))
    return each


def trained(task, network, x, y, rate, decay, peer="AdamW"):
    """Leaves the network at its best epoch. Returns its held-out loss and its scale."""
    cut = len(y) - len(y) // 10
    batches, held = (
        loader(take(x, slice(cut)), y[:cut], task.batch, True),
        (take(x, slice(cut, None)), y[cut:]),
    )
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    steps, each = task.epochs * len(batches), optimisers(peer, weights, rate, decay)
    each += [torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps) for optimiser in each]
    best, loss_of = (np.inf, 1.0), mse_loss if y.is_floating_point() else cross_entropy
    for _ in range(task.epochs):
        network.train()
        for batch in batches:
            network.zero_grad()
            loss_of(*forward(network, batch)).backward()
            for part in each:
                part.step()
        scale = best_scale(f := outputs(network, *held), held[1])
        if (loss := calibrated_loss(f, held[1], scale)) < best[0]:
            best, kept = (loss, scale), copy.deepcopy([weight.detach() for weight in weights])
    for weight, value in zip(weights, kept):
        weight.data.copy_(value)
    return best


def built(task, seed):
    torch.manual_seed(seed)
    return task.network()


def tuned(name, seed, peer):
    """The rate and the decay with the least held-out loss, and the test figures that they gave."""
    if not (file := CACHE / f"{name}-{peer}-{seed}.json").exists():
        task, trials = ALL[name], []
        x, y, x_test, y_test = task.data()
        for setting in itertools.product(task.rates, task.decays):
            network, start = built(task, seed), time.process_time()
            held_out, scale = trained(task, network, x, y, *setting, peer)
            seconds = time.process_time() - start
            f = outputs(network, x_test, y_test)
            figures = {"error": error_of(f, y_test), "loss": calibrated_loss(f, y_test, scale)}
            trials.append({"held_out": held_out, "setting": setting, "seconds": seconds} | figures)
        CACHE.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(min(trials, key=lambda trial: trial["held_out"])))
    return json.loads(file.read_text())
