"""Kalman smoothers over the weights: five ways to solve one linear-Gaussian problem.

`interface.py` states the problem, and `filter.py` is the extended Kalman filter. The smoothers give
the same result, and `forms.py` picks the cheapest that the model allows:

    static.py     Q = 0: the default for rows without times. It is one linear regression
    blocked.py    a random walk: the default with drift, and `classic`. Its blocks are of rows
    dense.py      a transition A is given or learned. It follows the paper most closely
    knots.py      a long series, under the default method
    dual.py       covariance="lowrank"
"""
