"""What gossip is compared with: the paper's baselines, and federated averaging."""
