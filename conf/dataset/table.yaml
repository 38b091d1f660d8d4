name: table
path: ??? # or - for standard input
target: ??? # a name or a list
inputs: null # every other column of numbers or categories
time: null # a column, or `row` for the file's order; null for independent rows
sequence: null # for model=forecast, latent or switching: a column that says which sequence each row belongs to
lags: 0 # of a series: how many past values of the targets join the inputs
weight: null # a column that says how much each row counts
missing: null # extra markers of a missing value, such as -200
split: auto # a column of train/test; auto takes one named `split`, if there is one
test_fraction: 0.2
seed: 0 # of the random split

# Needed only where the file leaves them open.
header: null # the line of the column names; 0 for none
sheet: null # of a workbook; or the arrays of a NumPy or MATLAB file
encoding: null # a legacy code page, such as cp1250
decimal: null # point or comma
dayfirst: null # true or false
first_year: null # of the hundred that two-digit years lie in, such as 1950
