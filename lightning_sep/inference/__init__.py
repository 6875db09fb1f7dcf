"""Recordings on disk in, stems on disk out: what `separate` does."""
