"""Corpora on disk, excerpts drawn from them, and the DataModule."""
