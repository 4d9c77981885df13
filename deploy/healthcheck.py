"""Exits with 0 if the container's HTTP server answers. Imports little, since it runs often."""

import os
import socket
import sys

port = int(os.environ.get("GOSSIP_HTTP", "7471").rpartition(":")[2])
with socket.create_connection(("127.0.0.1", port), timeout=4) as connection:
    connection.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
    sys.exit(b" 200 " not in connection.recv(32))
