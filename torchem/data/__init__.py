"""From files and data frames to arrays.

`files` reads a file into a frame of text cells, and `frames` adapts a data frame. A `Schema` turns
either into inputs, targets and times. `table` and `series` do that for the commands, and `given`
for a model's own calls.
"""
