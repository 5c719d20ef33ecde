PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin
VULKAN_PACKAGES = libvulkan1 mesa-vulkan-drivers glslc
PYTEST = "$(BIN)/python" -m pytest --durations 10
ON = .ci/drivers run
DRIVER_TESTS = on-lavapipe-matrices on-lavapipe-threads on-swiftshader on-rdna3 on-ampere
CHIPS = rdna3 rdna2 vega ampere

.PHONY: demo test test-slow test-drivers $(DRIVER_TESTS) machine-code drivers lint clean

demo: $(VENV)/installed-demo
	@sh .ci/system-packages $(VULKAN_PACKAGES)
	"$(BIN)/python" examples/demo.py

test: lint
	@sh .ci/system-packages $(VULKAN_PACKAGES) vulkan-validationlayers
	$(PYTEST) --numprocesses 2 --dist worksteal -m "not slow and not executing_driver and not compiling_driver"

test-slow: $(VENV)/installed-test
	@sh .ci/system-packages $(VULKAN_PACKAGES) vulkan-validationlayers
	$(PYTEST) --numprocesses 2 --dist worksteal -m slow

# No child process can load these drivers, so pytest cannot share out the tests. The drivers run side by side instead.
test-drivers: drivers
	$(MAKE) --jobs 2 --output-sync --no-print-directory $(DRIVER_TESTS)

on-lavapipe-matrices:
	VKNCNN_DEBUG=all_multipliers $(ON) lavapipe $(PYTEST) --no-skips -m "not slow and not compiling_driver" -k matrix \
		tests/gpu/test_other_drivers.py tests/gpu/test_multipliers.py tests/gpu/test_fused_attention.py

on-lavapipe-threads:
	VKNCNN_DEBUG=all_multipliers $(ON) lavapipe $(PYTEST) --no-skips -m executing_driver -k "not matrix" \
		tests/gpu/test_other_drivers.py

on-swiftshader:
	VKNCNN_DEBUG=all_multipliers $(ON) swiftshader $(PYTEST) -m executing_driver tests/gpu/test_other_drivers.py

on-rdna3 on-ampere: on-%:
	$(ON) $* $(PYTEST) --no-skips -m compiling_driver tests/gpu/test_other_drivers.py

machine-code: drivers
	for chip in $(CHIPS); do $(ON) $$chip "$(BIN)/python" -m vkncnn.tools.bench.machine_code || exit; done

drivers: $(VENV)/installed-test
	.ci/drivers install

# mypy takes a package's name from its folder, and a clone can have any name.
lint: $(VENV)/installed-test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/lint-imports" --no-cache
	@links=$$(mktemp -d) && trap 'rm -r "$$links"' EXIT && ln -s "$(CURDIR)" "$$links/vkncnn" && cd "$$links" && \
		printf '%s\n' linux win32 darwin | xargs -t -P 3 -I SYSTEM "$(BIN)/mypy" --platform SYSTEM \
			--config-file vkncnn/pyproject.toml --cache-dir "$(CURDIR)/.mypy_cache/SYSTEM" vkncnn

clean:
	rm -rf .venv .drivers build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh .ci/system-packages python3-venv
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/installed-%: pyproject.toml | $(VENV)/bin/pip
	"$(BIN)/pip" install --quiet --no-compile --disable-pip-version-check --editable ".[$*]"
	@touch "$@"
