name: tremor
path: ??? # the published .mat file, or a CSV with x1, x2, label and split
seed: 0 # of the shuffle: the published rows are sorted by class

suggested:
  hidden: 10
  activation: sigmoid
  likelihood: bernoulli
