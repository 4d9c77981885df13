"""Reads data files as people have them. A file is read right or refused, never misread silently.

`reading.read_table` finds the cells, and `records` turns them into a task's values. Every guess
leaves a note. Errors name lines and columns but no cell's value, since a daemon logs them.
"""
