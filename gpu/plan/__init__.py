"""From a graph and its input shapes to a Program. Nothing here needs a device."""
