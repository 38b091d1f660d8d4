# The arguments of SwitchingAR.
family: switching
classes: 2 # or auto
order: 1 # or auto, or one for each class
labels: null # a column with the classes of some or all rows, which then sets their number
noise: null # gaussian, if the track is not seen exactly
inference: auto # exact, backward or ancestry
particles: 512
restarts: 12
seed: ${seed}
shared: [] # any of A, d and Q

# Starting values, and how each is learned, such as {A: fixed}.
A: null
d: null
Q: null
M: null
R: null
structure: {}
