name: table
path: ???
target: ??? # a name or a list
inputs: null # every other column of numbers
time: null # a column, or `row` for the file's order; null for independent rows
sequence: null # for model=latent: a column that says which sequence each row belongs to
lags: 0 # of a series: how many past values of the targets join the inputs
missing: null # extra markers of a missing value, such as -200
split: auto # a column of train/test; auto takes one named `split`, if there is one
test_fraction: 0.2
seed: 0 # of the random split
