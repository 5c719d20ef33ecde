PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
VULKAN_PACKAGES = libvulkan1 mesa-vulkan-drivers glslc

.PHONY: demo test lint clean

demo: $(VENV)/installed-demo
	@sh .ci/system-packages $(VULKAN_PACKAGES)
	"$(BIN)/python" examples/demo.py

test: lint
	@sh .ci/system-packages $(VULKAN_PACKAGES) vulkan-validationlayers
	"$(BIN)/python" -m pytest --numprocesses 2 --dist worksteal --durations 10

# mypy takes a package's name from its folder, and a clone can have any name.
lint: $(VENV)/installed-test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/lint-imports" --no-cache
	@links=$$(mktemp -d) && trap 'rm -r "$$links"' EXIT && ln -s "$(CURDIR)" "$$links/vkncnn" && cd "$$links" && \
		for system in linux win32 darwin; do echo "mypy --platform $$system" && "$(BIN)/mypy" --platform $$system \
			--config-file vkncnn/pyproject.toml --cache-dir "$(CURDIR)/.mypy_cache/$$system" vkncnn || exit; done

clean:
	rm -rf .venv build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh .ci/system-packages python3-venv
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/installed-%: pyproject.toml | $(VENV)/bin/pip
	"$(BIN)/pip" install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch "$@"
