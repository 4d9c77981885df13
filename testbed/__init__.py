"""Many peers: data sets, swarms, the simulator, the fault proxy, measurements and reports."""
