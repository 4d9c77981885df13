"""Personal predictions: the swarm's model, corrected by one peer's own records."""
