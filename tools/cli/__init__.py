"""The `vkncnn` command."""

from .main import main as main
