"""`gossip-peer`, and the options and start-up that `gossip-testbed` shares with it."""
