"""A network's weights as the state: `StateSpaceModel` and `Committee`.

`method.py` maps the way from `fit` to a smoother, and `forms.py` says how to add a covariance.
"""
