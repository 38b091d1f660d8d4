"""Online rivals, each run over a grid of settings. They see standardised rows, as torchem does."""

import itertools

import numpy as np
import torch
from river import forest, linear_model, neighbors, optim

from torchem.networks import MLP


class Net:
    """A tanh layer and a linear output in NumPy, for many weight vectors at once."""

    def __init__(self, inputs, hidden):
        self.shape = hidden, inputs
        self.cuts = np.cumsum([hidden * inputs, hidden, hidden])

    def linearise(self, weights, x):
        W, b, v, c = np.split(weights, self.cuts, axis=1)
        h = np.tanh(W.reshape(-1, *self.shape) @ x + b)
        back = v * (1 - h**2)
        first = (back[..., None] * x).reshape(len(h), -1)
        return (v * h).sum(1) + c[:, 0], np.hstack([first, back, h, np.ones_like(c)])


def pretrained(x, y, hidden, seed):
    """Weights from Adam on the first part, at three weight decays."""
    x, y, found = torch.tensor(x), torch.tensor(y), []
    for decay in (1e-5, 1e-3, 1e-2):
        torch.manual_seed(seed)
        network = MLP(x.shape[1], 1, hidden).double()
        optimiser = torch.optim.Adam(network.parameters(), 0.02, weight_decay=decay, fused=True)
        for _ in range(500):
            optimiser.zero_grad()
            (network(x)[:, 0] - y).square().mean().backward()
            optimiser.step()
        found.append(torch.nn.utils.parameters_to_vector(network.parameters()).detach().numpy())
    return found


def crossed(starts, *options):
    rows = list(itertools.product(starts, *options))
    return [np.array(column) for column in zip(*rows)]


def frozen(net, starts, x, y, start):
    return np.array([net.linearise(np.array(starts), row)[0] for row in x[start:]])


def gradient_descent(net, starts, x, y, start):
    """SGD and Adam."""
    weights, rate, adam = crossed(starts, np.geomspace(3e-4, 0.3, 13), (False, True))
    first, second, predicted = 0, 0, []
    for count, (row, target) in enumerate(zip(x[start:], y[start:]), 1):
        f, G = net.linearise(weights, row)
        predicted.append(f)
        slope = (f - target)[:, None] * G
        first, second = 0.9 * first + 0.1 * slope, 0.999 * second + 0.001 * slope**2
        scaled = first / (1 - 0.9**count) / (np.sqrt(second / (1 - 0.999**count)) + 1e-8)
        weights = weights - rate[:, None] * np.where(adam[:, None], scaled, slope)
    return np.array(predicted)


def fixed_filter(net, starts, x, y, start):
    """An extended Kalman filter with Q = qI and R = 1. It also runs through the first part."""
    weights, q, p = crossed(starts[:2], np.geomspace(1e-5, 1, 11), (1.0, 100.0))
    P, predicted = p[:, None, None] * np.eye(weights.shape[1]), []
    P, weights, q = (torch.tensor(part) for part in (P, weights, q))
    for row, target in zip(x, y):
        f, G = map(torch.tensor, net.linearise(weights.numpy(), row))
        predicted.append(f.numpy())
        P.diagonal(dim1=1, dim2=2).add_(q[:, None])
        PG = P @ G[..., None]
        K = PG / (1 + G[:, None] @ PG)
        weights += K[..., 0] * (target - f)[:, None]
        P.baddbmm_(K, PG.mT, alpha=-1)
    return np.array(predicted[start:])


def river(net, starts, x, y, start):
    models = [
        *(
            linear_model.LinearRegression(optim.SGD(rate), intercept_lr=level)
            for rate, level in itertools.product((0.001, 0.003, 0.01, 0.03), (0.01, 0.1, 0.3))
        ),
        *(linear_model.BayesianLinearRegression(smoothing=keep) for keep in (0.9, 0.97, 0.99)),
        neighbors.KNNRegressor(5, neighbors.LazySearch(100)),
        forest.ARFRegressor(seed=0),
    ]
    predicted = np.empty((len(y), len(models)))
    for t, (row, target) in enumerate(zip(x.tolist(), y.tolist())):
        features = dict(enumerate(row))
        for index, model in enumerate(models):
            predicted[t, index] = model.predict_one(features) if t >= start else 0
            model.learn_one(features, target)
    return predicted[start:]


def best_errors(stream, seeds):
    """Each rival's RMSE, a mean over the seeds, at the setting that is best in hindsight."""
    start, x, y = stream.start, stream.x.double().numpy(), stream.y[:, 0].double().numpy()
    scale = y[:start].std()
    x, y = (x - x[:start].mean(0)) / x[:start].std(0), (y - y[:start].mean()) / scale
    net, best = Net(x.shape[1], stream.hidden), {}
    starts = [pretrained(x[:start], y[:start], stream.hidden, seed) for seed in seeds]
    for rival in (frozen, gradient_descent, fixed_filter, river):
        with np.errstate(all="ignore"):
            runs = [rival(net, own, x, y, start) for own in starts[: 1 if rival is river else None]]
            errors = [np.sqrt(((run - y[start:, None]) ** 2).mean(0)) for run in runs]
        best[rival.__name__] = scale * np.nanmin(np.mean(errors, 0))
    return best
