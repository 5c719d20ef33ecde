"""Runs `vkncnn` in this process, as a shell would."""

import json
import os
import shlex
import subprocess
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import NamedTuple

import pytest
from small_models import furnish

from vkncnn.tools.cli import ledger, main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class Shell:
    """A folder with the small models in it."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder.with_name(f"{folder.name}-cache")
        furnish(folder)

    def __call__(self, line):
        out, err = StringIO(), StringIO()
        with (
            pytest.MonkeyPatch.context() as patch,
            redirect_stdout(out),
            redirect_stderr(err),
            warnings.catch_warnings(),
            pytest.raises(SystemExit) as ending,
        ):
            patch.chdir(self.folder)
            patch.setattr(ledger, "cache_folder", lambda: self.cache)
            warnings.simplefilter("default")
            main(shlex.split(line))
        return Outcome(ending.value.code, out.getvalue(), err.getvalue())

    def start(self, line, before="", **variables):
        """Start the real program, with pipes. Its interpreter runs the code in `before` first."""
        startup = self.cache / "startup"
        startup.mkdir(parents=True, exist_ok=True)
        # A background job inherits an ignored SIGINT.
        code = f"import os, signal, sys\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{before}"
        (startup / "sitecustomize.py").write_text(code)
        paths = os.pathsep.join(filter(None, [str(startup), os.environ.get("PYTHONPATH")]))
        return subprocess.Popen(
            [sys.executable, "-m", "vkncnn", *shlex.split(line)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": paths, "XDG_CACHE_HOME": str(self.cache)} | variables,
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        )

    def warns(self, line):
        """Return what a command that succeeds says on standard error."""
        outcome = self(line)
        assert outcome.status == 0, outcome.err
        return outcome.err

    def ok(self, line):
        outcome = self(line)
        assert (outcome.status, outcome.err) == (0, "")
        return outcome.out

    def json(self, line):
        return json.loads(self.ok(f"{line} --json"))

    def refuses(self, line):
        """Return the one line that a mistake gets."""
        outcome = self(line)
        assert (outcome.status, outcome.out) == (2, "")
        (message,) = outcome.err.splitlines()
        assert message.startswith("Error: ")
        return message
