"""Checkpoints, scores, signals, throughput and progress."""
