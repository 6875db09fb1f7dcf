"""The chain from waveform to stems, and its model file."""
