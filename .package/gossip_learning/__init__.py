"""Machine learning with no server: models gossip between peers over UDP."""
