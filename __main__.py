"""`python -m vkncnn` is the `vkncnn` command."""

from .tools.cli import main

if __name__ == "__main__":
    main()
