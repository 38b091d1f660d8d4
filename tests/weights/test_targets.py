"""Classes of any shape: missing, soft, and one for each token or pixel."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchem

pytestmark = pytest.mark.filterwarnings("ignore::torchem.TorchemWarning")
FORMS = pytest.mark.parametrize("covariance", ["full", "kronecker"])


def classifier(network, likelihood="categorical", **settings):
    return torchem.StateSpaceModel(network, likelihood=likelihood, drift=False, **settings)


def drawn(*shape):
    """Inputs, their classes, and the true probabilities."""
    x = torch.randn(*shape, 4)
    probs = (3 * x[..., :3]).softmax(-1)
    return x, torch.distributions.Categorical(probs).sample(), probs


def rmse(values, wanted):
    return float((values - wanted).square().mean().sqrt())


def test_a_label_of_minus_100_is_as_if_its_row_were_not_there():
    (x, y, _), network = drawn(200), nn.Linear(4, 3)
    kept = torch.arange(200) % 5 > 0
    wanted = classifier(nn.Linear(4, 3), standardize=False).fit(x[kept], y[kept], progress=False)
    for labels in y.where(kept, -100), y.where(kept, -100).tolist():
        prediction = (
            classifier(network, standardize=False).fit(x, labels, progress=False).predict(x)
        )
        assert prediction.classes == [0, 1, 2]
        assert rmse(prediction.probs, wanted.predict(x).probs) < 0.01
        assert prediction.log_prob(labels).isnan().equal(~kept)


def test_minus_100_stays_a_class_among_others_that_are_not_numbered():
    x, y, _ = drawn(100)
    model = classifier(nn.Linear(4, 3), covariance="kronecker")
    model.fit(x, 100 * y - 100, progress=False)
    assert model.predict(x).classes == [-100, 0, 100]
    assert (model.predict(x).labels == (100 * y - 100).numpy()).mean() > 0.7


def test_a_loader_and_a_committee_leave_out_minus_100():
    x, y, probs = drawn(400)
    y[::5] = -100
    model = classifier(nn.Linear(4, 3), covariance="kronecker")
    model.fit(DataLoader(TensorDataset(x, y), 50), progress=False)
    committee = torchem.Committee(likelihood="categorical", members=2).fit(x, y, progress=False)
    assert max(rmse(fitted.predict(x).probs, probs) for fitted in (model, committee)) < 0.09


@FORMS
@pytest.mark.parametrize("likelihood", ["categorical", "bernoulli"])
def test_soft_labels_are_learned_and_scored_by_their_cross_entropy(likelihood, covariance):
    x, _, probs = drawn(400)
    if likelihood == "bernoulli":
        probs = (2 * x[:, 0]).sigmoid()
    model = classifier(nn.Linear(4, probs[0].numel()), likelihood, covariance=covariance)
    prediction = model.fit(x[:300], probs[:300], progress=False).predict(x[300:])
    assert rmse(prediction.mean, probs[300:]) < 0.02
    soft = probs if probs.ndim > 1 else torch.stack([1 - probs, probs], 1)
    wanted = -cross_entropy(prediction.probs.log(), soft[300:], reduction="none")
    assert_close(prediction.log_prob(probs[300:]), wanted, atol=1e-4, rtol=1e-4)
    assert model.update(x[300:], probs[300:]).learned.all()


def test_a_bfloat16_classifier_gives_labels():
    x, y, _ = drawn(200)
    model = classifier(nn.Linear(4, 3).bfloat16(), covariance="kronecker").fit(x, y, progress=False)
    assert (model.predict(x).labels == y.numpy()).mean() > 0.7


def sentences(batches):
    """Of another length in each batch, with the last token of some rows unlabelled."""
    for x, y, _ in (drawn(20, 5 + number % 3) for number in range(batches)):
        y[::2, -1] = -100
        yield x, y


@pytest.fixture(scope="module")
def tagger():
    return classifier(nn.Linear(4, 3)).fit([*sentences(12)], progress=False)


def test_each_token_has_a_class_in_sentences_of_any_length(tagger):
    x, y, probs = drawn(50, 9)
    prediction = tagger.predict(x)
    assert rmse(prediction.probs, probs) < 0.04
    assert (prediction.labels == prediction.probs.argmax(-1).numpy()).all()
    y[:, -2:] = -100
    wanted = -cross_entropy(prediction.probs.log().mT, y, reduction="none").sum(1)
    assert_close(prediction.log_prob(y), wanted)
    assert rmse(prediction.sample(2000, seed=0).mean(0), prediction.mean) < 0.015
    lower, upper = prediction.interval()
    assert ((lower <= prediction.mean) & (prediction.mean <= upper)).all()


def test_a_tokens_error_bar_is_that_of_a_row_with_the_same_inputs(tagger):
    x = drawn(7, 6)[0]
    alone = tagger.predict(x.view(42, 1, 4)).model_variance
    assert_close(tagger.predict(x).model_variance.view_as(alone), alone)


def test_a_tagger_is_saved_learns_on_and_takes_loaders(tagger, tmp_path):
    torch.manual_seed(1)  # Other rows than the fit had.
    tagger.save(tmp_path / "model.pt")
    model, batches = torchem.load(tmp_path / "model.pt", network=nn.Linear(4, 3)), [*sentences(3)]
    prediction = model.predict(batches)
    assert prediction.probs.shape == (60, 7, 3) and prediction.probs[:20, 5:].isnan().all()
    assert_close(prediction.probs[:20, :5], tagger.predict(batches[0][0]).probs)
    before = model.update(batches)
    assert before.learned.all()
    assert_close(before.probs, prediction.probs, equal_nan=True)
    assert not model.update(*batches[0]).learned.any()
    x, _, probs = drawn(50, 9)
    assert rmse(model.predict(x).probs, probs) < 0.04
    assert 0 < model.score_batch(batches[0])["mse"] < 0.5


def test_each_pixel_has_a_class_on_the_second_axis():
    x, y, probs = drawn(220, 5, 6)
    x = x.permute(0, 3, 1, 2)
    model = classifier(nn.Conv2d(4, 3, 1)).fit(x[:200], y[:200], progress=False)
    assert rmse(model.predict(x[200:]).probs, probs[200:]) < 0.04
    trained = classifier(model.network).fit_uncertainty(x[:200], y[:200])
    assert rmse(trained.predict(x[200:]).probs, probs[200:]) < 0.04


@pytest.mark.parametrize(
    ("shape", "settings", "cause"),
    [((20, 3), {}, "second axis or the last"), ((20, 5), {"covariance": "full"}, "'kronecker'")],
)
def test_positions_that_cannot_be_learned_are_refused(shape, settings, cause):
    with pytest.raises(torchem.TorchemError, match=cause):
        classifier(nn.Linear(4, 3), **settings).fit(*drawn(*shape)[:2], progress=False)


def test_positions_are_refused_by_the_calls_that_do_not_serve_them(tagger):
    x, y, _ = drawn(20, 5)
    for call in tagger.export, lambda: tagger.posterior(x), lambda: tagger.smooth(x, y):
        with pytest.raises(torchem.TorchemError, match="token or pixel"):
            call()
    with pytest.raises(torchem.TorchemError, match="token or pixel"):
        torchem.Committee(nn.Linear(4, 3), likelihood="categorical").fit(x, y, progress=False)


@pytest.mark.parametrize("kind", ["GPT2LMHeadModel", "GPT2ForTokenClassification"])
def test_a_model_of_transformers_is_scored_as_by_its_own_loss(kind):
    """A language model shifts its labels, and a tagger does not."""
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 12, "n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 8}
    network = getattr(transformers, kind)(transformers.GPT2Config(num_labels=12, **sizes))
    words = (torch.randint(12, (200, 1)) + torch.arange(6)) % 12
    batch = {"input_ids": words, "labels": words.index_fill(1, torch.tensor([5]), -100)}
    model = classifier(network, pretrained=True).fit(batch, max_iter=6, progress=False)
    assert network.eval()(**batch).loss < 0.5
    assert model.predict(batch).log_prob(batch["labels"]).mean() > -2.5


def test_a_convolutions_error_bars_are_those_of_the_same_linear_layer():
    """Two batches are too few for their gradients alone to show every direction."""
    x, y, _ = drawn(200, 5, 6)
    spreads = [
        classifier(network).fit(inputs, y, progress=False).state.fitted.covariance.effective_weights
        for network, inputs in [(nn.Linear(4, 3), x), (nn.Conv2d(4, 3, 1), x.permute(0, 3, 1, 2))]
    ]
    # Five inputs with the bias, and two free logits.
    assert_close(torch.cat(spreads).float(), torch.tensor([10.0, 10.0]), atol=0.2, rtol=0)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_logits_that_grew_after_the_best_pass_are_not_sharpened_again(seed):
    torch.manual_seed(seed)
    model = classifier(nn.Linear(4, 3), covariance="kronecker")
    x, y, probs = drawn(4500)
    model.fit(x[:1500], y[:1500], progress=False)
    assert rmse(model.predict(x[1500:]).probs, probs[1500:]) < 0.055


def pictures(rows, side):
    """Two channels that are linear in the inputs, with noises of 5 and 0.01."""
    x = torch.randn(rows, 2, side, side)
    clean = torch.stack([1000 + 50 * x[:, 0], 0.1 * (x[:, 0] - x[:, 1])], 1)
    return x, clean + torch.tensor([5, 0.01])[:, None, None] * torch.randn_like(clean), clean


def test_each_pixel_has_numbers_with_one_noise_for_each_channel_at_any_size(tmp_path):
    batches = [pictures(8, 5 + number % 3)[:2] for number in range(12)]
    model = torchem.StateSpaceModel(nn.Conv2d(2, 2, 1)).fit(batches, progress=False)
    assert_close(model.R.diagonal().sqrt(), torch.tensor([5, 0.01]), atol=0, rtol=0.15)
    model.save(tmp_path / "model.pt")
    model = torchem.load(tmp_path / "model.pt", network=nn.Conv2d(2, 2, 1))
    x, y, clean = pictures(20, 11)
    prediction = model.update(x, y)
    assert rmse(prediction.mean[:, 0], clean[:, 0]) < 0.6
    assert rmse(model.network(x).detach()[:, 1], clean[:, 1]) < 0.001
    lower, upper = prediction.interval(0.9)
    assert 0.85 < ((lower < y) & (y < upper)).double().mean() < 0.95
    wanted = torch.distributions.Normal(prediction.mean, prediction.std).log_prob(y)
    assert_close(prediction.log_prob(y).mean(), wanted.mean(), atol=0.03, rtol=0)
    assert_close(prediction.sample(400, seed=0).std(0), prediction.std, atol=0, rtol=0.3)
    assert (prediction.model_variance < 0.01 * prediction.std.square()).all()


def test_a_large_binary_mask_needs_no_covariance_of_its_pixels():
    """That of 40,000 pixels would take 13 GB."""
    x = torch.randn(12, 1, 200, 200)
    probs = (2 * x[:, 0]).sigmoid()
    model = classifier(nn.Conv2d(1, 1, 1), "bernoulli")
    model.fit(x, probs.bernoulli(), batch_size=1, progress=False)
    prediction = model.predict(x[:2, :, :30])
    assert rmse(prediction.mean, probs[:2, :30]) < 0.02
    assert (prediction.labels == (prediction.mean > 0.5).numpy()).all()


def test_each_step_of_a_sequence_has_a_count_and_nan_pads_it():
    def sequences(steps):
        x = torch.randn(30, steps, 2)
        y = torch.poisson(x[..., :1].exp())
        y[::2, -2:] = torch.nan
        return x, y

    model = torchem.StateSpaceModel(nn.Linear(2, 1), likelihood="poisson")
    model.fit([sequences(6 + number % 4) for number in range(20)], progress=False)
    assert_close(model.network.weight.detach(), torch.tensor([[1.0, 0]]), atol=0.05, rtol=0)


def test_a_vocabularys_prediction_holds_no_probabilities_and_outlives_an_update():
    words = torch.randint(5, (60, 4))
    network = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 1200))
    model = classifier(network).fit(words, words + 1000, max_iter=3, progress=False)
    wanted, other = model.predict(words[:, :3]).probs, words[:, :3]
    before = model.update(other, other + 7)
    assert not any(torch.is_tensor(one) and one.numel() > 1000 for one in vars(before).values())
    assert (before.labels == wanted.argmax(-1).numpy()).all()
    assert_close(before.probs, wanted)
    assert rmse(model.predict(other).probs, wanted) > 1e-3
