"""The numpy back end: kernels, the layers that use them, and the runner."""

from . import layers as layers  # registers the built-in types
