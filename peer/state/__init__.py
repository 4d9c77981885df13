"""What outlasts the process: the records, the models and the known peers."""
