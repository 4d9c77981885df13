"""The datagram: a frame around a message around packed slices. See docs/wire-format.md."""
