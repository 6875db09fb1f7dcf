"""Other projects' checkpoints. Importing a reader registers its family."""

from lightning_sep.separation.foreign import demucs, espnet, msst

__all__ = ["demucs", "espnet", "msst"]
