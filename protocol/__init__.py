"""What a peer computes. Nothing here touches sockets, a clock, files or global randomness."""
