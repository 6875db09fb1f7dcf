"""Readers of other projects' checkpoints. Each gives an ordinary chain, and none runs code from a file."""
