name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # Lint, types and every test, on the drivers that .ci/run installs. Its packages are Debian's.
  linux:
    runs-on: ubuntu-latest
    container: python:${{ matrix.python }}-trixie
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.10", "3.14"]
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  # What a user gets from `pip install` alone, and the tests that need no validation layer.
  windows-and-macos:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest]
        python: ["3.10", "3.14"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}

      - name: Install MoltenVK
        if: runner.os == 'macOS'
        run: brew install molten-vk vulkan-loader

      # The runner has no GPU, but its Chrome has a loader and SwiftShader. The loader of an administrator's process
      # ignores VK_DRIVER_FILES, so the driver goes into the registry.
      - name: Register SwiftShader
        if: runner.os == 'Windows'
        shell: pwsh
        run: |
          $manifest = Get-Item "$env:ProgramFiles\Google\Chrome\Application\*\vk_swiftshader_icd.json" | Select-Object -Last 1
          Copy-Item (Join-Path $manifest.DirectoryName vulkan-1.dll) $env:pythonLocation
          reg add HKLM\SOFTWARE\Khronos\Vulkan\Drivers /v $manifest.FullName /t REG_DWORD /d 0 /f

      - run: python -m pip install .
      - name: Check the kernels against numpy, with only the compiler from pip
        run: vkncnn probe --conformance

      - run: python -m pip install --editable ".[test]"
      - name: Run the tests
        shell: bash
        # With CI set, the missing validation layer would fail the GPU tests instead of skipping them.
        run: CI=false python -m pytest --numprocesses 2 -m "not slow and not executing_driver and not compiling_driver"
