"""From a user's data file to a task, a record for each peer, and a test set."""
