"""Repeating the paper: its baselines, its runs, and its table and figures."""
