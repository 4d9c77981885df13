"""Many real peers to a process, each with its own UDP socket, timer and record."""
