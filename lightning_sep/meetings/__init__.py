"""Meetings: who speaks when, and each of their turns separated into a file."""
