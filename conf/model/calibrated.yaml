# The arguments of StateSpaceModel.
method: calibrated
likelihood: gaussian
covariance: auto
drift: ${oc.select:dataset.suggested.drift,auto} # auto: only for a series
standardize: true

# Starting values, and how each is learned, such as {R: full}.
R: null
Q: null
A: null
mu: null
Pi: null
structure: {}
