"""Lends the testbed the machines of a Dask cluster. Gossip itself never goes through Dask."""
