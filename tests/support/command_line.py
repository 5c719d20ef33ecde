"""Runs `vkncnn` in this process, as a shell would."""

import json
import shlex
import warnings
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import NamedTuple

import pytest
from small_models import furnish

from vkncnn.tools.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class Shell:
    """A folder with the small models in it."""

    def __init__(self, folder):
        self.folder = folder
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
            warnings.simplefilter("default")
            main(shlex.split(line))
        return Outcome(ending.value.code, out.getvalue(), err.getvalue())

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
