PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test test-ray test-wheel lint docs bench bench-ray

install: $(INSTALLED)

# torch comes first, so that the tested release is the one installed.
$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	$(BIN)/python scripts/train.py dataset=robot_arm

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

.venv/.ray: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --editable '.[ray]'
	touch $@

# Ray's start-up may probe outside addresses, so it runs in a network namespace with only loopback.
OFFLINE := unshare --map-root-user --net sh -c 'ip link set lo up && exec "$$@"' sh

test-ray: .venv/.ray
	OMP_NUM_THREADS=1 $(OFFLINE) $(BIN)/python -m pytest tests/on_ray

test-wheel: $(INSTALLED)
	scripts/check_wheel.sh

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(INSTALLED)
	$(BIN)/mkdocs build

# The peers are installed only here. particles pins NumPy 1, which pyarrow refuses, but runs on 2.
# laplace-torch would bring torchvision, and with it another torch.
.venv/.bench: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python -m pip install --quiet --no-deps particles laplace-torch==0.5.1 opt-einsum \
		curvlinops-for-pytorch==3.0.1 backpack-for-pytorch einops einconv unfoldNd linear_operator
	touch $@

bench: .venv/.bench
	$(BIN)/python benchmarks/features.py
	$(BIN)/python benchmarks/speed.py
	taskset -c 0 $(BIN)/python benchmarks/speed.py robot_arm

bench-ray: .venv/.ray
	$(OFFLINE) $(BIN)/python benchmarks/cluster.py
