"""The kernel families that several lowerings share."""
