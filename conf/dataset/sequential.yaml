name: sequential
rows: 1000 # the first 100 are for training
seed: 0

suggested:
  hidden: 20
