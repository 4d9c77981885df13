"""The fault proxy: a UDP relay that mistreats datagrams on request."""
