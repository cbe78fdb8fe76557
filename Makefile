# Each target installs what it lacks, or says what to install. What is built or downloaded is kept in ~/.cache/cistern.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := help
.NOTPARALLEL:

CISTERN_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/cistern
export PATH := $(CISTERN_CACHE)/bin:$(PATH)
BUILT := $(or $(CARGO_TARGET_DIR),target)
# The same flags everywhere, so that nothing is compiled twice.
WORKSPACE := --workspace --all-features --locked
IN_CLUSTER := eval "$$(e2e/kind/cluster env)" &&
SCRIPTS := $(shell git ls-files -co --exclude-standard .ci scripts e2e/kind | xargs grep -lE '^(\#!/bin/(ba)?sh|\# shellcheck shell)')

.PHONY: help demo dev test check e2e lint build generate up down env image bench paper soak

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9]+:.*## / { printf "  %-9s %s\n", $$1, $$2 }' Makefile

demo: up ## Bring up kind, drive traffic, kill a cache node and watch the failover
	$(BUILT)/debug/cistern-demo

test: check e2e ## Run every test

build:
	scripts/need rust
	cargo build $(WORKSPACE) --all-targets

check: build ## Run the tests that need no cluster
	scripts/need etcd helm memcached python
	cargo test --workspace --locked --no-fail-fast

ifdef EXTERNAL
e2e: build
	scripts/need helm kubectl python
	CISTERN_E2E_EXTERNAL=1 cargo test $(WORKSPACE) --test kind -- --show-output --skip machines:: $(TESTS)
else
e2e: up ## Run the kind suite. TESTS=name picks some
	scripts/need python
	$(IN_CLUSTER) cargo test $(WORKSPACE) --test kind -- --show-output --test-threads=3 $(TESTS)
endif

lint: ## Check the Rust, shell, Python, Go and chart
	scripts/need rust shellcheck helm python
	cargo fmt --all --check
	cargo clippy $(WORKSPACE) --all-targets -- -D warnings
	shellcheck --external-sources $(SCRIPTS)
	cistern-python -m ruff check --no-cache .
	helm lint --strict --quiet charts/cistern
	helm lint --strict --quiet charts/cistern --set highAvailability=true,watchNamespaces={a}
	go vet -C e2e/kind/tools ./...

generate: ## Write the CRDs and their reference page from the Rust types
	cargo run $(WORKSPACE) --example generate

up: build ## Bring up kind with the chart installed
	e2e/kind/up

down: ## Remove the kind cluster
	e2e/kind/cluster down

env: ## Print the exports with which kubectl, helm and docker reach it
	@e2e/kind/cluster env
