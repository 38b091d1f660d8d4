# The arguments of LatentDynamics.
family: latent
state_dim: 2 # or auto
# auto, linear, mlp, rbf or fixed. For your own module: model.dynamics._target_=MODULE.CLASS
dynamics: auto
observation: auto
kernels: null # of each rbf map; null chooses by the size of the state
refine: true

# Starting values, and how each is learned, such as {A: diagonal}.
A: null
B: null
b: null
C: null
D: null
d: null
Q: null
R: null
mu: null
Pi: null
structure: {}
