"""What real and simulated experiments share: settings, faults, the peers and their curve."""
