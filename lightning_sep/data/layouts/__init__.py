"""The ways in which a corpus lies on disk."""

from lightning_sep.aliases import forwarding

__getattr__ = forwarding(__name__)
