"""What models and records are made of, whatever the learner."""
