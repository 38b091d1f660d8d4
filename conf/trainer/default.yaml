max_iter: 200
tol: 1.0e-4 # nats per observed value; 0 runs every iteration
progress: true
accelerator: cpu # or cuda
