"""One module per figure. Each `draw` returns a `Picture`, or None where it does not apply."""
