name: juggling
train_rows: 1000
test_rows: 200
noise: 0.003 # metres
seed: 0
