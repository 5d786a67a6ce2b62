"""Work beside the RPCs: background loops, wake-up signals and batching."""
