# The arguments of StateSpaceModel.
method: calibrated
# auto: gaussian for numbers, and bernoulli or categorical for labels. Also student_t, poisson,
# negative_binomial, gamma and lognormal, or your own as {_target_: MODULE.CLASS}.
likelihood: ${oc.select:dataset.suggested.likelihood,auto}
classes: null # the labels; null takes those in the data
covariance: auto # or full, lowrank, kronecker, block, diagonal
pretrained: false # true makes the network's weights the prior's mean
drift: ${oc.select:dataset.suggested.drift,auto} # auto: only for a series
standardize: true
noise: null # constant, or varying with the prediction and the inputs; null lets the errors decide
# auto is the automatic committee, and a number is that many copies of the network. null is auto for
# a table without a time, unless a network or a setting of one is given, and otherwise 1.
members: null

# Learning row by row.
adapt: em # or fixed, evidence, map, sutton, jazwinski
warmup: 0 # rows of back-propagation in a cold start

# Starting values, and how each is learned, such as {R: full}.
R: null
Q: null
A: null
mu: null
Pi: null
structure: {}
