"""Any module as a function of one flat vector of weights, with its Jacobian.

Start at `flat.FlatNetwork`. There are three ways to a Jacobian: the closed form of a chain of
linear layers, autograd under `vmap`, and autograd row by row.
"""
