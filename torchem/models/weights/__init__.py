"""EM over a network's weights: the parts that `StateSpaceModel` is made of."""
