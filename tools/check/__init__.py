"""Compares results: the case list, the conformance suite and the search for a wrong layer."""
