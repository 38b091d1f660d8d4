# The arguments of StateSpaceModel.
method: calibrated
# auto: gaussian for numbers, and bernoulli or categorical for labels. Also student_t and poisson.
likelihood: ${oc.select:dataset.suggested.likelihood,auto}
classes: null # the labels; null takes those in the data
covariance: auto
drift: ${oc.select:dataset.suggested.drift,auto} # auto: only for a series
standardize: true
members: 1 # more make a committee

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
