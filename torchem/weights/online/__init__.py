"""Learning a network's weights one row at a time."""
