# Each target installs what it lacks, or says what to install. What is built or downloaded is kept in ~/.cache/cistern.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := help
.NOTPARALLEL:

CISTERN_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/cistern
export PATH := $(CISTERN_CACHE)/bin:$(PATH)
VERSION := $(shell awk '$$1 == "appVersion:" { print $$2 }' charts/cistern/Chart.yaml)
BUILT := $(or $(CARGO_TARGET_DIR),target)
# The same flags everywhere, so that nothing is compiled twice.
WORKSPACE := --workspace --all-features --locked
TEST_TOOLS := chromium dalli etcd go-selectors gomemcache helm mariadb memcached memcached-exporter memccapable nss-wrapper nutcracker openssl percona-toolkit php-memcached postgres prometheus python spymemcached
IN_CLUSTER := eval "$$(e2e/kind/cluster env)" &&
# A test that starts pods takes two cores for seconds, and would starve the nodes and routers of another.
KIND_THREADS ?= $(shell echo $$((($$(nproc) + 3) / 4)))
SCRIPTS := $(shell git ls-files -co --exclude-standard .ci scripts e2e/kind fuzz/run | xargs grep -lE '^(\#!/bin/(ba)?sh|\# shellcheck shell)')

.PHONY: help demo dev test check e2e e2e-long upgrade lint build generate up down env image image-offline bench paper sim soak clients mysql fuzz release

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-13s %s\n", $$1, $$2 }' Makefile

demo: up ## Bring up kind, drive traffic, kill a cache node and watch the failover
	$(BUILT)/debug/cistern-demo

dev: ## Run the built-in example on this machine, with no Kubernetes
	scripts/need rust
	cargo build --locked --package cistern-cli --bin cistern
	$(BUILT)/debug/cistern dev --admin 127.0.0.1:9150

test: check sim e2e ## Run every test

build:
	scripts/need rust
	cargo build $(WORKSPACE) --all-targets

check: build ## Run the tests that need no cluster
	scripts/need $(TEST_TOOLS)
	CGO_ENABLED=0 go test -C scripts/tools -trimpath -count=1 ./...
	cargo test --workspace --locked --no-fail-fast

ifdef EXTERNAL
e2e: build
	scripts/need helm kubectl openssl python
	CISTERN_E2E_EXTERNAL=1 cargo test $(WORKSPACE) --test kind -- --show-output --skip adoption:: --skip machines:: --skip drains:: --skip database:: --skip postgres:: --skip long:: $(TESTS)
else
e2e: up ## Run the kind suite. TESTS=name picks some
	scripts/need application mariadb memcached openssl postgres python
	$(IN_CLUSTER) cargo test $(WORKSPACE) --test kind -- --show-output --test-threads=$(KIND_THREADS) --skip long:: $(TESTS)
endif

e2e-long: up ## Run the kind tests that take minutes each. TESTS=long::NAME picks some
	scripts/need mariadb
	$(IN_CLUSTER) cargo test $(WORKSPACE) --test kind -- --show-output --test-threads=1 $(or $(TESTS),long::)

upgrade: ## Upgrade from the last release under traffic, on kind
	$(MAKE) e2e-long TESTS=long::upgrade::from_the_last_release

lint: ## Check the Rust, shell, Python, Go, chart and workflows
	scripts/need rust shellcheck helm python actionlint
	cargo fmt --all --check
	cargo clippy $(WORKSPACE) --all-targets -- -D warnings
	shellcheck --external-sources $(SCRIPTS)
	actionlint
	cistern-python -m ruff check --no-cache .
	cistern-python -m mypy --strict --cache-dir=$(CISTERN_CACHE)/mypy examples/app/look_aside.py
	cistern-python -m mypy --strict --cache-dir=$(CISTERN_CACHE)/mypy scripts/clients/*.py
	helm lint --strict --quiet charts/cistern
	helm lint --strict --quiet charts/cistern --set highAvailability=true,watchNamespaces={a}
	for module in $$(git ls-files '*go.mod'); do CGO_ENABLED=0 go vet -C "$$(dirname "$$module")" -trimpath ./...; done
	rustfmt --check --edition 2024 $$(git ls-files 'fuzz/*.rs')

generate: build ## Write the CRDs and their reference page from the Rust types
	$(BUILT)/debug/examples/generate

up: build ## Bring up kind with the chart installed
	e2e/kind/up

down: ## Remove the kind cluster
	e2e/kind/cluster down

env: ## Print the exports with which kubectl, helm and docker reach it
	@e2e/kind/cluster env

image: ## Build the two images from source. It needs Docker and an image registry
	docker build --tag cistern:$(VERSION) .
	docker build --tag cistern-etcd:$(VERSION) --target etcd .

image-offline: ## The same with no registry, on base images made from this machine's toolchains
	scripts/need rust
	cargo fetch --locked
	$(IN_CLUSTER) scripts/image-offline $(VERSION)

release:
	scripts/need rust
	cargo build --release --workspace --locked --bin=cistern-{node,router,invalidator,bench} --example=scale

bench: release ## Measure the node, the router, the control plane and the invalidator. TRACES="FILE..." adds misses on traces
	scripts/need etcd mariadb memcached nutcracker postgres $(if $(TRACES),redis)
	$(BUILT)/release/cistern-bench $(addprefix --trace=,$(TRACES)) $(if $(EARLIER),--earlier=$$(scripts/earlier $(EARLIER) release))
	$(BUILT)/release/examples/scale

paper: release ## Try the paper's claims, and write docs/paper.md and its plots
	scripts/need etcd mariadb memcached
	$(BUILT)/release/cistern-bench paper --docs docs

sim: ## Run the simulation's fixed seeds and its flaws. SEED, SEEDS, FLAW, NO_STORMS, HERDS, ADOPTIONS and TRACE choose another run
	scripts/need rust
	cargo build --profile sim --locked --package cistern-sim
	$(BUILT)/sim/cistern-sim $(if $(SEED),--seed=$(SEED)) $(if $(SEEDS),--seeds=$(SEEDS)) $(if $(FLAW),--flaw=$(FLAW)) \
	  $(if $(NO_STORMS),--no-storms) $(if $(HERDS),--herds) $(if $(ADOPTIONS),--adoptions) $(if $(TRACE),--trace)

ROUNDS ?= 15
soak: build ## Run the history checker through 270 faults. ROUNDS and SEED vary it, and EARLIER mixes in a release
	scripts/need etcd
	$(if $(EARLIER),CISTERN_SOAK_EARLIER=$$(scripts/earlier $(EARLIER) debug)) \
	  CISTERN_SOAK_ROUNDS=$(ROUNDS) CISTERN_SOAK_SEED=$(or $(SEED),$$RANDOM) \
	  cargo test $(WORKSPACE) --test router no_old_value_returns -- --show-output

clients: build ## Run Django's and client libraries' own tests against memcached and the router. ONLY=name picks some
	scripts/need client-suites memcached
	$(CISTERN_CACHE)/client-suites/venv/bin/python scripts/clients $(BUILT)/debug \
	  $(CISTERN_CACHE)/client-suites --only='$(ONLY)'

mysql: build ## Run the invalidator against MySQL, from Debian's unstable release
	scripts/need mysql openssl
	cargo test $(WORKSPACE) --test mysql

fuzz: ## Fuzz each parser for 45 s. It needs a nightly Rust
	fuzz/run
