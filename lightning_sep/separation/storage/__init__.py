"""The model file, and finding and opening whatever is given as MODEL."""
