"""Other projects' checkpoints. Importing a reader registers its family."""

from lightning_sep.separation.foreign import demucs, msst

__all__ = ["demucs", "msst"]
