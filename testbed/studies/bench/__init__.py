"""Benchmarks, each beside the floor that the machine and the libraries set."""
