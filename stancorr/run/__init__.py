"""Running chains: segments, workers, checkpoints, progress and batches."""
