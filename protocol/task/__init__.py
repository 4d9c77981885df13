"""The task that peers agree on, and how a record becomes the columns of its model."""
