"""The commands of `gossip-testbed`. Each imports the heavy modules that it needs when it runs."""
