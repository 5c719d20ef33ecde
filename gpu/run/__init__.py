"""A Net's runs on a device: stages, weights, recorded commands and recovery."""
