"""Machine learning with no server: linear models gossip between peers over UDP."""
