"""Reading, writing, resampling and the STFT."""
