"""Files, graphs and the objects of the public API."""
