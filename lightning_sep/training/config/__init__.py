"""Composing and checking settings."""

from lightning_sep.aliases import forwarding

__getattr__ = forwarding(__name__)
