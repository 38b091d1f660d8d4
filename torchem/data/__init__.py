"""How arrays, data frames, files and loaders become a model's rows.

A `Batch` holds rows as the user gave them, and `Rows` holds them as checked tensors (`rows`).
`given.for_training` turns the arguments of a `fit` into `Data`, which yields batches, and a
`given.Reader` turns those of any later call into `Rows`. A frame, or a file that `files` has read,
goes through a `Schema` on the way. `table` and `series` do the same for the commands.
"""
