BIN := .venv/bin
PYTEST_ARGS ?= -n 5 --dist loadgroup
BENCH_ARGS ?=
MINUTES ?= 1
IMAGE ?= saml-operator:0.2.0
WIKI_IMAGE ?= saml-wiki:0.2.0
# These have targets of their own.
NEED_AN_IMAGE := --ignore tests/image --ignore tests/node --ignore tests/pods

.PHONY: demo cluster test test-tools coverage test-lowest test-fast simulate image wiki-image image-test pod-test lint format generate lock tools bench mutate fuzz

demo: .venv/runtime.stamp ## From kubectl apply to a login, on a throw-away control plane. KEEP=1 leaves it running
	@PYTHONPATH=hack $(BIN)/python -m devtools.demo

cluster: .venv/runtime.stamp ## Keep a control plane with the CRD up until Ctrl-C
	@PYTHONPATH=hack $(BIN)/python -m devtools.control_plane

test: test-tools ## Set up all that the tests need, and run them
	$(BIN)/pytest $(NEED_AN_IMAGE) $(PYTEST_ARGS)

test-tools: .venv/dev.stamp ## Only set it up
	@hack/tools.sh kube-apiserver kube-controller-manager kube-apiserver@lowest etcd kubectl helm helm@3 \
		mongod valkey-server weed >/dev/null
	@hack/system-packages.sh
	@hack/peer.sh pysaml2 pyff satosa python3-saml djangosaml2 >/dev/null
	@if command -v npm >/dev/null; then hack/peer.sh node-saml >/dev/null; fi
	@hack/idp.sh keycloak >/dev/null
	@if command -v mvn >/dev/null; then hack/idp.sh cas cas7 >/dev/null; fi

coverage: ## Run the same tests, and report which lines they reach
	$(MAKE) test PYTEST_ARGS='$(PYTEST_ARGS) --cov'

test-lowest: .venv/dev.stamp ## Run the gate's tests on the lowest Keycloak that is promised
	@hack/tools.sh kube-apiserver kube-controller-manager etcd kubectl >/dev/null
	@hack/system-packages.sh
	@hack/peer.sh pysaml2 >/dev/null
	@hack/idp.sh keycloak-lowest >/dev/null
	$(BIN)/pytest --lowest-keycloak tests/idps/keycloak/gate tests/idps/keycloak/test_upgrade.py

test-fast: .venv/dev.stamp ## Run the tests that start no server
	$(BIN)/pytest -q $(NEED_AN_IMAGE) --fast $(PYTEST_ARGS)

simulate: .venv/dev.stamp ## Run random histories for MINUTES, or so many HISTORIES. SEED repeats a run, and PLANT puts a fault in
	@PYTHONHASHSEED=0 PYTHONPATH=hack nice $(BIN)/python -m tests.simulation --minutes $(MINUTES) $(if $(HISTORIES),--histories $(HISTORIES)) \
		$(if $(SEED),--seed $(SEED)) $(if $(PLANT),--plant $(PLANT))

image: ## Build $(IMAGE) with docker, podman or buildah. BASE names another base image
	@hack/image.sh build $(IMAGE)

wiki-image: ## Build $(WIKI_IMAGE), the tutorial's application
	@hack/image.sh build $(WIKI_IMAGE) manifests/examples/wiki

image-test: .venv/dev.stamp ## Build the image, and run each command and source kind from it. Needs root
	@hack/tools.sh >/dev/null
	@hack/system-packages.sh
	@BASE=$${BASE:-debootstrap} hack/image.sh refresh localhost/saml-operator:test
	$(BIN)/pytest tests/image

# Only the command line can name a cluster. The KUBECONFIG of your shell is never used.
pod-test: .venv/dev.stamp ## Run the chart as real pods: on a throw-away node, or with KUBECONFIG=, IMAGE= and WIKI_IMAGE=
	@hack/tools.sh kubectl helm argocd valkey-server >/dev/null
	@hack/idp.sh keycloak >/dev/null
ifeq ($(origin KUBECONFIG),command line)
	$(BIN)/pytest tests/pods --kubeconfig=$(KUBECONFIG) --image=$(IMAGE) --wiki-image=$(WIKI_IMAGE) --address=$(ADDRESS) $(POD_ARGS)
else
	@hack/pod-test.sh $(POD_ARGS)
endif

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	"$$(hack/tools.sh actionlint)/actionlint" -shellcheck= -pyflakes=
	PYTHONPATH=hack $(BIN)/python -m devtools.generate --check

format: .venv/dev.stamp
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

generate: .venv/runtime.stamp ## Rewrite the CRD, the chart's schema, the kustomize base and the reference pages
	PYTHONPATH=hack $(BIN)/python -m devtools.generate

lock: ## Resolve pyproject.toml into requirements/, with hashes and no index address
	hack/uv.sh pip compile -q --universal --python-version 3.11 --generate-hashes --no-header --no-annotate --all-extras pyproject.toml -o requirements/runtime.txt
	hack/uv.sh pip compile -q --universal --python-version 3.11 --generate-hashes --no-header --no-annotate --group dev -c requirements/runtime.txt -o requirements/dev.txt
	for peer in djangosaml2 pyff pysaml2 python3-saml satosa; do echo $$peer | hack/uv.sh pip compile -q --universal --python-version 3.11 --no-header --no-annotate - -o requirements/$$peer.txt; done

tools: ## Install the control plane's tools and print their folder
	@hack/tools.sh

bench: .venv/dev.stamp ## Measure beside the peers, and print the tables of docs/performance.md
	@hack/system-packages.sh
	@PYTHONPATH=hack $(BIN)/python -m tests.bench $(BENCH_ARGS)

mutate: .venv/dev.stamp ## Put small faults into the code that decides who gets in, and count those that a test finds
	@hack/mutate.sh $(if $(MUTANTS),'$(MUTANTS)')

fuzz: .venv/dev.stamp ## Fuzz each of our parsers for a minute
	hack/uv.sh pip install -q --python $(BIN)/python atheris
	PYTHONPATH=hack $(BIN)/python -m tests.fuzz

$(BIN)/python:
	hack/uv.sh venv -q --python '>=3.11' .venv

# Without compiled bytecode the kubernetes client takes twice the memory to start.
.venv/runtime.stamp: requirements/runtime.txt pyproject.toml | $(BIN)/python
	@echo "Installing the operator into .venv, once."
	hack/uv.sh pip install -q --python $(BIN)/python --compile-bytecode -r requirements/runtime.txt
	hack/uv.sh pip install -q --python $(BIN)/python --no-deps -e .
	@touch $@

.venv/dev.stamp: requirements/dev.txt .venv/runtime.stamp
	hack/uv.sh pip install -q --python $(BIN)/python --compile-bytecode -r requirements/dev.txt
	@touch $@
