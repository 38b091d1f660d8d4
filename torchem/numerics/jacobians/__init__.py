"""Any module as a function of one flat vector of weights, with its Jacobian."""
