"""The default learner and `mlp`. No other part of a peer knows how they work."""
