PYTHON ?= python3
KAFKA_PORT ?= 9092
FIRST ?= 0
SEEDS ?= 10000
SESSIONS ?= slrpev
BIN := .venv/bin
RUNS := .venv/.runs
TESTS := .venv/.tests

.DEFAULT_GOAL := help
.PHONY: help demo serve paper test test-quick docs simulate simulate-wires lint broker stack bench schemas clean

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-11s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

demo: $(RUNS) ## Replay a month of SlrpEV, or of a generated sample, and write out/report.html
	$(BIN)/wattfare replay --from 2023-09-01 --to 2023-09-30 --menu auto/0.35 --drivers fitted --out out

serve: $(RUNS) ## Run a live site with simulated cars, at http://127.0.0.1:8000
	@exec $(BIN)/wattfare serve --demo

paper: $(RUNS) ## Run the paper's study on 2023, and write out/paper/report.html
	$(BIN)/wattfare study $(SESSIONS) --from 2023-01-01 --to 2023-12-31 --runs 10 --out out/paper

test: $(TESTS) ## Run the tests; with Java and Maven, also those on a real Kafka broker
	$(BIN)/pytest -n 3 --dist loadgroup $(ARGS)

test-quick: $(TESTS) ## Run the tests that take under a minute together
	$(BIN)/pytest -n 2 -m 'not slow and not kafka' $(ARGS)

docs: $(TESTS) ## Build the manual, and write out/manual/index.html
	$(BIN)/mkdocs build

simulate: $(TESTS) ## Run SEEDS fault simulations, 10,000 unless given, from seed FIRST on
	$(BIN)/python -m tests.runtime.faults $(FIRST) $(SEEDS)

simulate-wires: $(TESTS) ## The same for the simulation of stations, cars and breakers
	$(BIN)/python -m tests.runtime.faults $(FIRST) $(SEEDS) wires

lint: $(TESTS) ## Run ruff, mypy and import-linter
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

broker: ## Run Apache Kafka on 127.0.0.1:9092, or KAFKA_PORT, without Docker
	@exec $(PYTHON) deploy/kafka/broker.py --port $(KAFKA_PORT)

stack: $(RUNS) ## Run that broker and the four services
	@exec $(BIN)/python deploy/stack.py --port $(KAFKA_PORT)

bench: $(TESTS) ## Run every benchmark, which takes three hours
	$(BIN)/python -m benchmarks.quote
	$(BIN)/python -m benchmarks.replay
	$(BIN)/python -m benchmarks.own_site
	$(BIN)/python -m benchmarks.lookahead
	$(BIN)/python -m benchmarks.ablation
	$(BIN)/python -m benchmarks.departures
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.choices
	$(BIN)/python -m benchmarks.silent
	$(BIN)/python -m benchmarks.savings
	$(BIN)/python -m benchmarks.serve
	$(BIN)/python -m benchmarks.sites
	$(BIN)/python -m benchmarks.flood
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.drain
	$(BIN)/python -m benchmarks.fleet

schemas: $(RUNS) ## Export the events' JSON Schemas to schemas/v1
	$(BIN)/wattfare schemas schemas/v1

clean: ## Remove the environment, the broker's jars and data, and results
	rm -rf .venv .kafka out dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "wattfare needs Python 3.11 or later; name one, as in: make PYTHON=python3.12 demo")'
	$(PYTHON) -m venv .venv

$(RUNS): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; this takes a minute or two, once."
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(TESTS): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; this takes a minute or two, once."
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ $(RUNS)
