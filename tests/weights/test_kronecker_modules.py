"""The Kronecker form makes no guess about a module: its order, its axes or its checkpoints."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchem

QUICK = {"max_iter": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::torchem.TorchemWarning")


def kronecker(network, **settings):
    return torchem.StateSpaceModel(network, covariance="kronecker", drift=False, **settings)


def sequences(width=2):
    x = torch.randn(60, 6, width)
    return x, x[:, :, 0].mean(1) + 0.05 * torch.randn(60)


class Wired(nn.ModuleDict):
    def __init__(self, forward, **layers):
        super().__init__(layers)
        self.run = forward

    def forward(self, x):
        return self.run(self, x)


def twins(net, x):
    one, other = net["first"](torch.cat([x[:, 0], x[:, 1]])).tanh().chunk(2)
    return net["head"](one * other)


WIRINGS = {
    "rows first": lambda net, x: net["head"](net["first"](x).tanh().mean(1)),
    "time first": lambda net, x: net["head"](net["first"](x.transpose(0, 1)).tanh().mean(0)),
    "last step": lambda net, x: net["head"](net["first"](x.transpose(0, 1)).tanh())[-1],
    "flattened": lambda net, x: net["head"](
        net["first"](x.transpose(0, 1).flatten(0, 1)).tanh().view(6, -1, 3).sum(0)
    ),
    "twins": twins,
    "twice": lambda net, x: net["head"](net["first"](x[:, 0]) * net["first"](x[:, 1])),
    "in place": lambda net, x: net["head"](net["first"](x[:, 0]).relu_()),
    "discarded": lambda net, x: (net["head"](net["first"](x[:, 0])), net["first"](x))[0],
    "words": lambda net, x: net["head"](
        net["words"]((2 * x[..., 0]).abs().long() % 5).tanh().sum(1)
    ),
}


@pytest.mark.parametrize("rows", [1, 6, 7])
@pytest.mark.parametrize("wiring", WIRINGS)
def test_the_outputs_covariance_is_that_of_their_own_jacobians(wiring, rows):
    """Also where the rows are as many as the steps."""
    layers = {"head": nn.Linear(3, 1), "first": nn.Linear(2, 3), "words": nn.Embedding(5, 3, 0)}
    network, (x, y) = Wired(WIRINGS[wiring], **layers).double(), sequences()
    model = kronecker(network, likelihood="poisson", standardize=False)
    model.fit((x := x.double(),), torch.poisson(y.exp()), **QUICK)
    weights = [*network.parameters()]
    each = (
        torch.autograd.grad(network(row[None]), weights, materialize_grads=True) for row in x[:rows]
    )
    G = torch.stack([torch.cat([part.flatten() for part in parts]) for parts in each])
    wanted = model.state.fitted.covariance.times(G) @ G.T
    posterior = model.posterior((x[:rows],))
    assert_close(posterior.covariance_matrix, wanted, check_dtype=False, rtol=1e-4, atol=1e-7)
    assert_close(posterior.variance[:, 0], wanted.diag(), check_dtype=False, rtol=1e-4, atol=1e-7)
    drawn = posterior.sample((4000,), seed=0).var(0)
    assert_close(drawn, posterior.variance, rtol=0.1, atol=1e-7)


def test_error_bars_do_not_depend_on_the_order_of_declaration_or_on_unused_layers():
    x, y = sequences()
    layers = {"first": nn.Linear(2, 150), "second": nn.Linear(150, 150), "head": nn.Linear(150, 1)}
    layers["spare"] = nn.Linear(150, 150)

    def forward(net, x):
        return net["head"](net["second"](net["first"](x).relu()).relu())

    variances = []
    for names in ["first", "second", "head"], ["head", "first", "second", "spare"]:
        model = kronecker(Wired(forward, **{name: layers[name] for name in names}))
        prediction = model.fit_uncertainty(x[:, 0], y).predict(5 * x[:3, 0])
        assert prediction.sample(2).shape == (2, 3)
        variances.append(prediction.model_variance)
    assert_close(*variances, rtol=0.05, atol=0)


def test_an_item_that_training_never_saw_gets_a_wide_interval():
    worth, known, new = torch.randn(300), torch.randint(250, (1500,)), torch.arange(250, 300)
    model = kronecker(nn.Sequential(nn.Embedding(300, 4), nn.Linear(4, 1)))
    model.fit(known, worth[known] + 0.2 * torch.randn(1500), progress=False)
    lower, upper = model.predict(new).interval(0.95)
    assert ((lower < worth[new]) & (worth[new] < upper)).float().mean() > 0.8
    assert model.predict(known).std.mean() < 0.3


@pytest.mark.parametrize("reentrant", [True, False])
def test_checkpoints_change_neither_the_fit_nor_its_error_bars(reentrant):
    def fitted(wrap):
        torch.manual_seed(0)
        rest = nn.Sequential(nn.Linear(4, 4), nn.Dropout(0.1), nn.Tanh(), nn.Linear(4, 1))
        network = Wired(
            lambda net, x: wrap(net["rest"], net["first"](x[:, 0])),
            first=nn.Linear(2, 4),
            rest=rest,
        )
        x, y = sequences()
        prediction = kronecker(network, standardize=False).fit(x, y, **QUICK).predict(x)
        return prediction.mean, prediction.std

    plain = fitted(lambda layers, x: layers(x))
    assert_close(fitted(lambda *call: checkpoint(*call, use_reentrant=reentrant)), plain)


class Encoder(nn.Module):
    """In evaluation mode, torch's encoder turns to nested tensors where it can."""

    def __init__(self):
        super().__init__()
        layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
        self.first, self.body = nn.Linear(2, 8), nn.TransformerEncoder(layer, 1)
        self.head = nn.Linear(8, 1)

    def forward(self, x):
        padding = (x[..., 1] > 1) & (torch.arange(6) > 0)
        return self.head(self.body(self.first(x), src_key_padding_mask=padding)[:, 0])


def last_state():
    cell, head = nn.LSTM(2, 8, batch_first=True), nn.Linear(8, 1)
    return Wired(lambda net, x: net["head"](net["cell"](x)[0][:, -1]), cell=cell, head=head)


@pytest.mark.parametrize("build", [Encoder, last_state])
def test_a_sequence_network_has_gradients_in_x_and_is_served_from_onnx(build, tmp_path):
    runtime, (x, y) = pytest.importorskip("onnxruntime"), sequences()
    model = kronecker(build()).fit(x, y, **QUICK)
    prediction, posterior = (
        model.predict(x[:5]),
        model.posterior(at := x[:5].clone().requires_grad_()),
    )
    assert_close(posterior.variance[:, 0], prediction.model_variance, rtol=0.02, atol=0)
    posterior.variance.sum().backward()
    assert at.grad.isfinite().all() and at.grad.any()
    file, rows = tmp_path / "model.onnx", ({0: torch.export.Dim("rows")},)
    torch.onnx.export(model.export(), (x[:2],), file, dynamic_shapes=rows, optimize=False)
    mean, std = runtime.InferenceSession(file).run(None, {"x": x[:5].numpy()})
    assert_close(torch.from_numpy(mean), prediction.mean, rtol=1e-3, atol=1e-5)
    assert_close(torch.from_numpy(std), prediction.std, rtol=1e-3, atol=0)


def bert(lora_alpha=8):
    peft, transformers = pytest.importorskip("peft"), pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "vocab_size": 30, "initializer_range": 0.3}
    config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=2, **sizes)
    torch.manual_seed(0)
    body = transformers.BertForSequenceClassification(config)
    body.gradient_checkpointing_enable({"use_reentrant": True})
    options = {"r": 2, "lora_alpha": lora_alpha, "target_modules": ["query", "value"]}
    return peft.get_peft_model(body, peft.LoraConfig(task_type="SEQ_CLS", **options))


def test_an_adapter_learns_under_checkpoints_exports_and_keeps_its_scaling(tmp_path):
    model = kronecker(bert(), likelihood="categorical", pretrained=True)
    words, mask = torch.randint(1, 30, (40, 6)), torch.arange(6) < torch.randint(3, 7, (40, 1))
    x = {"input_ids": words, "attention_mask": mask.long()}
    model.fit(x, (words[:, 0] > 15).long(), **QUICK).save(file := tmp_path / "a.pt", frozen=False)
    assert all(one.any() for name, one in model.network.named_parameters() if "lora_B" in name)
    assert_close(model.export(x)(*x.values()), model.predict(x).probs, rtol=1e-3, atol=1e-4)
    assert_close(torchem.load(file, network=bert()).predict(x).probs, model.predict(x).probs)
    with pytest.raises(torchem.TorchemError, match=r"scaled by \[16.0\], not \[4.0\]"):
        torchem.load(file, network=bert(lora_alpha=32))


def test_a_fit_hands_back_a_trained_network_that_it_cannot_improve():
    """The network is the truth. In 200 noisy rows, its many weights can only learn the noise."""
    network = nn.Sequential(nn.Linear(20, 200), nn.Tanh(), nn.Linear(200, 1))
    x, new = torch.randn(2, 200, 20)
    with torch.no_grad():
        y, truth = network(x) + 0.01 * torch.randn(200, 1), network(new)
    model = kronecker(network, pretrained=True).fit(x, y, progress=False)
    assert model.converged
    assert_close(network(new), truth)


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.head = nn.EmbeddingBag(30, 4, mode="sum"), nn.Linear(4, 1)

    def forward(self, words, offsets):
        return self.head(self.words(words, offsets))


class Pooled(Bag):
    """Each word comes with its text's number, as each node does with its graph's."""

    def forward(self, words, texts):
        each = self.words(words[:, None])
        return self.head(each.new_zeros(int(texts.max()) + 1, 4).index_add(0, texts, each))


@pytest.mark.parametrize("kind", [Bag, Pooled])
def test_rows_that_are_joined_end_to_end_are_each_predicted_as_if_alone(kind):
    worth = torch.randn(30)

    def texts(count):
        each = [torch.randint(30, (length,)) for length in torch.randint(1, 6, (count,))]
        return [(text, worth[text].sum() + 0.2 * torch.randn(())) for text in each]

    def joined(rows):
        words, y = zip(*rows)
        lengths = torch.tensor([*map(len, words)])
        second = lengths.cumsum(0) - lengths if kind is Bag else torch.repeat_interleave(lengths)
        return (torch.cat(words), second), torch.stack(y)

    loader = DataLoader(texts(500), 50, shuffle=True, collate_fn=joined)
    model = torchem.StateSpaceModel(kind()).fit(loader, progress=False)
    new = texts(200)
    x, y = joined(new)
    prediction = model.predict(x)
    assert (prediction.mean - y).square().mean().sqrt() < 0.25
    alone = model.predict(joined(new[70:71])[0])
    assert_close(alone.model_variance, prediction.model_variance[70:71])
    assert model.update(x, y).learned.all()
    assert model.update(DataLoader(texts(60), 20, collate_fn=joined)).learned.all()
    with pytest.raises(torchem.TorchemError, match="199 rows"):
        model.update(x, y[1:])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_training_runs_the_network_in_the_callers_mixed_precision(dtype):
    x = torch.randn(600, 3)
    y, seen = x[:, 0].tanh() + 0.05 * torch.randn(600), set()
    network = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))
    network[0].register_forward_hook(lambda module, x, output: seen.add(output.dtype))
    model = torchem.StateSpaceModel(network, covariance="kronecker")
    with torch.autocast("cpu", dtype):
        model.fit(x[:400], y[:400], progress=False)
        assert dtype in seen
        prediction = model.update(x[400:], y[400:])
        under_autocast = model.predict(x)
    assert (prediction.mean - y[400:]).square().mean().sqrt() < 0.065
    assert_close(under_autocast.std, model.predict(x).std)
