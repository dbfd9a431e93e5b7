# Every cargo command here covers the whole workspace with the same features and the dev profile, so the
# dependencies are checked once and compiled once.
SCOPE := --locked --workspace
WITH_E2E := --features pcache-e2e/cluster
TARGET_DIR = $(shell cargo metadata --no-deps --format-version 1 | jq -r .target_directory)
SCRIPTS = $(shell grep -rlIE '^.(!/.*\b(ba)?sh$$| shellcheck shell=)' --exclude='*.md' --exclude='*.rs' \
	--exclude-dir=target --exclude-dir=.git --exclude-dir=node_modules .)

.NOTPARALLEL:
.PHONY: help setup demo test lint test-fast test-clients test-cgroup-v2 test-e2e test-packaged test-cluster-v2 bench bench-failover bench-fleet soak kustomize programs

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile | expand -t 16

setup: ## Install what the demo and the tests need
	@.ci/setup

demo: setup ## Start a local cluster and show a cache surviving the loss of its pod
	@e2e/demo

test: lint test-fast test-clients test-cgroup-v2 test-e2e ## Run lint and all tests

lint: setup ## Check formatting, clippy and shell scripts
	cargo fmt --all --check
	shellcheck --external-sources $(SCRIPTS)
	cargo clippy $(SCOPE) $(WITH_E2E) --features pcache-fuzzing/targets --all-targets -- --deny warnings

test-fast: programs ## Run the unit and integration tests, which need no cluster
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-4} cargo test $(SCOPE) --no-fail-fast

test-clients: programs ## Run redis-py, Celery, RQ, ioredis, BullMQ and go-redis against the server
	server/tests/clients/run $(TARGET_DIR)/debug/pcache-server

# Where the machine has cgroup v2, test-fast has covered it.
test-cgroup-v2: programs ## Run snapshots under load in an emulated machine with cgroup v2
	test -f /sys/fs/cgroup/cgroup.controllers || server/tests/cgroup-v2 \
	  "$$(cargo test $(SCOPE) --no-run --message-format json | jq -r 'select(.target.name == "server").executable')" \
	  $(TARGET_DIR)/debug/pcache-server snapshots::large_values snapshots::fifty limit::without_maxmemory

test-e2e: programs ## Run the end-to-end tests on a local cluster
	PROGRAMS_DIR=$(TARGET_DIR)/debug E2E_CARGO_SCOPE="$(SCOPE)" e2e/run --install

test-packaged: ## Run the demo with the Dockerfile's image and the packaged chart; needs root
	.ci/setup buildah
	e2e/packaged

test-cluster-v2: setup ## Run a snapshot under load and the demo on an emulated cluster with cgroup v2; needs root
	e2e/cluster build
	cargo build --locked --release -p pcache-server -p pcache-operator -p pcache
	e2e/cgroup-v2/run $(TARGET_DIR)/release

bench: setup ## Measure beside Redis and Valkey; SUITES="speed scale limit eviction" chooses
	cargo build --locked --release -p pcache-server -p pcache-bench
	CHART=docs/performance.svg $(TARGET_DIR)/release/pcache-bench $(TARGET_DIR)/release/pcache-server $(SUITES)

bench-failover: setup ## Measure how long writes pause in each fault, on a local cluster; RUNS=3
	PROFILE=release E2E_CARGO_SCOPE="$(SCOPE)" e2e/run --install --bin bench-failover $(RUNS)

soak: setup ## Check the promises under a mix of faults, on a local cluster; MINUTES=10, and SEED to repeat one
	PROFILE=release E2E_CARGO_SCOPE="$(SCOPE)" e2e/run --install --bin soak $(or $(MINUTES),10) $(SEED)

bench-fleet: setup ## Measure the operator with 30 running caches and with 500 resources, on a local cluster
	PROFILE=release E2E_CARGO_SCOPE="$(SCOPE)" e2e/run --install --bin bench-fleet

kustomize: ## Write the Kustomize base from the chart; needs helm
	deploy/kustomize/render >deploy/kustomize/operator.yaml

programs: setup
	cargo build $(SCOPE) --bins --tests
