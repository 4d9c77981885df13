"""Carrying a stopped peer's state over to a changed task."""
