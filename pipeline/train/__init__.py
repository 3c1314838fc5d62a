"""Training: which points each step sees, the sharded trainer, its checkpoints and its launch."""
