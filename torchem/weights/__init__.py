"""A network's weights as the state: `StateSpaceModel` and `Committee`."""
