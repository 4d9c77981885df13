"""What a peer keeps for learning: its records, its models and their cache, and predictions."""
