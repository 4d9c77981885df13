"""What the testbed asks of the operating system: processes, cores and open files."""
