"""The engine in which all peers are rows of arrays, and no datagram is ever packed."""
