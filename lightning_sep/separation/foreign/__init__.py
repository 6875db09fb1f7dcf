"""Other projects' checkpoints. Importing a reader registers its family."""

from lightning_sep.separation.foreign import demucs, espnet, mdx23c, msst, msst_demucs, roformer, scnet

__all__ = ["demucs", "espnet", "mdx23c", "msst", "msst_demucs", "roformer", "scnet"]
