"""Many peers on virtual time."""
