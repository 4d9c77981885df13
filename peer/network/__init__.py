"""Sockets, host names, and the UDP endpoint that drives a node."""
