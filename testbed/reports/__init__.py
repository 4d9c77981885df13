"""Plots, HTML reports, and the paper's experiments."""
