# `make demo` and `make test` set up .venv by themselves.
PYTHON ?= python3
BIN := .venv/bin
OUT := $(or $(RESULTS),bench-out)
BENCH := $(BIN)/python -m benchmarks --results $(OUT)
COMPARE := OMP_NUM_THREADS=1 $(BIN)/ecsga bench --out $(OUT) --datasets
CIFAR := --rho 0.95 --bs 64 --epochs 12
CIFAR_PART := $(CIFAR) --train-size 8000 --test-size 2000
BIRDS := --methods vanilla lff ecs+ga ga debias --size 96 --epochs 3 --scoring-epochs 2 --bs 32
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test zoo lint drift notebooks pytest export tables docs bench bench-slow bench-real bench-paper bench-speed \
	bench-safety bench-accuracy bench-compare bench-labels bench-natural bench-tuned bench-swaps bench-shipping

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: settings.ini | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/installed-dev: settings.ini | $(BIN)/python
	$(BIN)/python -m pip install -e '.[dev]'
	touch $@ .venv/installed

.venv/installed-bench: settings.ini | $(BIN)/python
	$(BIN)/python -m pip install -e '.[bench]'
	touch $@ .venv/installed

demo: .venv/installed
	$(BIN)/ecsga demo

test: lint drift notebooks pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# Exports a copy, so that it works on uncommitted changes and overwrites nothing.
drift: .venv/installed-dev
	copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && cp -R nbs ecsga_fastai pyproject.toml "$$copy" \
	&& (cd "$$copy" && nbdev-export) && diff -ru -x __pycache__ ecsga_fastai "$$copy/ecsga_fastai" \
	|| { echo "The package differs from the notebooks. Run 'make export'."; exit 1; }

# pytest runs the tutorials that need data, and skips them without it.
notebooks: .venv/installed-dev
	ECSGA_SMALL=1 OMP_NUM_THREADS=1 MPLBACKEND=Agg $(BIN)/nbdev-test --n-workers 0 --skip-file-re '^[_.3-9]'

pytest: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadgroup

# Every kind of learner at every entry point. `make test` runs a part of them.
zoo: .venv/installed-dev
	$(BIN)/pytest -n 2 -m '' tests/test_zoo.py

export: .venv/installed-dev
	$(BIN)/ruff format nbs
	$(BIN)/nbdev-export

tables: .venv/installed
	(printf '# Tables of results\n\n[The method](../results.md) has its own page.\n\n' \
	&& $(BIN)/ecsga bench --show --out docs/results) > docs/results/tables.md

# Needs Quarto on the PATH.
docs: .venv/installed-dev
	$(BIN)/python docs/site/build.py

bench: bench-slow bench-tuned bench-swaps bench-shipping bench-natural bench-real bench-labels bench-paper bench-speed bench-safety bench-accuracy bench-compare

bench-slow: .venv/installed-dev
	$(BIN)/pytest -m slow --ignore tests/test_zoo.py

bench-natural: .venv/installed-dev .venv/installed-bench
	$(BENCH) discovery remedies

bench-tuned: .venv/installed
	$(BENCH) tuned strength ablations

bench-swaps: .venv/installed
	$(BENCH) swaps swap-ablations

bench-shipping: .venv/installed
	$(BENCH) shipping

bench-real: .venv/installed
	$(BENCH) real rivals

bench-labels: .venv/installed
	$(BENCH) labels

bench-paper: .venv/installed
	$(BENCH) paper

bench-speed: .venv/installed-bench
	$(BENCH) speed scaling

bench-safety: .venv/installed
	$(BENCH) sound safety unseen

bench-accuracy: .venv/installed
	$(BENCH) accuracy

bench-compare: .venv/installed-bench
	$(COMPARE) cmnist --rho 0.98 0.995 --methods all --seeds 0 1 2
	$(COMPARE) cmnist --rho 0.95 0.99 --methods vanilla lff ecs+rew ecs+ga --seeds 0 1 2
	$(COMPARE) cmnist --rho 0.98 --methods vanilla focal george sd --epochs 60
	$(COMPARE) cmnist --rho 0.995 --methods sd --epochs 60
	$(COMPARE) cmnist-dev --rho 0.98 --seeds 10 --methods vanilla sd george-umap --strength 0.001 0.01 1
	$(COMPARE) cmnist --rho 0.98 --methods sd george-umap --strength 0.001
	$(COMPARE) cmnist-dev --rho 0.995 --seeds 10 --methods vanilla sd --strength 0.00001 0.001
	$(COMPARE) cmnist --rho 0.995 --methods sd george-umap --strength 0.00001 --seeds 0 1 2
	$(COMPARE) waterbirds $(BIRDS)
	$(COMPARE) waterbirds $(BIRDS) --lr 0.001
	$(COMPARE) cmnist --rho 0.995 --methods ecs+erew --scoring-epochs 50
	$(COMPARE) cmnist --rho 0.98 --scorers all --scoring-epochs 50
	$(COMPARE) cmnist --rho 0.98 --eta 0.2 0.8 --tau 0.5 0.95 --gamma 1 2.5
	$(COMPARE) multicolor --methods vanilla lff pgi eiil debian ecs+ga debias --scoring-epochs 50
	$(COMPARE) multicolor --methods vanilla ecs+ga --scoring-epochs 50 --epochs 200
	$(COMPARE) cifar1 cifar2 $(CIFAR_PART) --methods vanilla ecs+ga debias --scorers ecs --scoring-epochs 50
	$(COMPARE) cifar1 cifar2 $(CIFAR_PART) --methods ecs+ga --scoring-epochs 4 --eta 0.05
	$(COMPARE) cifar1 $(CIFAR_PART) --scorers ecs --scoring-epochs 4
	$(COMPARE) cifar2 $(CIFAR_PART) --methods ga --gamma 8
	$(COMPARE) cifar2 $(CIFAR) --train-size 30000 --test-size 3000 --methods vanilla ecs+ga --scorers ecs --scoring-epochs 3
