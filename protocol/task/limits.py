"""Limits that the command line states too. They are apart, so that --help loads no numpy."""

MIN_PERIOD = 0.002
# Twice this would overflow the 32-bit ages of view entries.
MAX_PERIOD = 43_200.0
MIN_EPSILON = 0.01
MAX_EPSILON = 1000.0
