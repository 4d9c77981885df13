"""The paper's selectPeer: whom a peer knows and sends to, and how much it takes from each."""
