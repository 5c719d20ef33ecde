"""Keep Ctrl-C quiet while the `vkncnn` command starts and ends. A program that imports the package is left alone.

Python imports the package, and numpy with it, before the command's own code runs, so this is the first import.
"""

import os
import signal
import sys


def _is_the_command() -> bool:
    program, *arguments = getattr(sys, "argv", None) or [""]
    if program == "-m":  # Python is still looking for the module, whose name comes just before the arguments
        return sys.orig_argv[-len(arguments) - 1].removeprefix("-m") == "vkncnn"
    return os.path.basename(program).lower() in ("vkncnn", "vkncnn.exe")


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
