"""Image-to-image models on pictures of any size."""

from .tiling import Tiler as Tiler  # unversioned pickles look for it here
