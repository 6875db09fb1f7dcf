"""The music separators whose checkpoints others publish, and what they share."""
