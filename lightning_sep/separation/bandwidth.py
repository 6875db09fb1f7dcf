"""Bringing stems from the model's sample rate back to the recording's."""

import numpy as np
import torch

from lightning_sep.audio.convert import fit_length, resample
from lightning_sep.audio.stft import STFT, fft_size_for, power
from lightning_sep.spatial.mask import ratio_mask


def restore_rate(stems: np.ndarray, stem_rate: int, mixture: np.ndarray, rate: int) -> np.ndarray:
    """(source, channel, sample) at `stem_rate` -> stems that add up to `mixture` (channel, sample) at `rate`.

    What the model could not hear is shared out frame by frame, as the energy in its top octave is: cymbals and
    sibilants reach down into that octave.
    """
    length = mixture.shape[-1]
    restored = torch.from_numpy(fit_length(resample(stems, stem_rate, rate), length))
    stft = STFT(max(16, fft_size_for(rate, 0.032)), window="hann")
    top = round(stft.bins * min(1, stem_rate / rate))
    energy = torch.stack([power(stft(stem)[:, top // 2 : top]).sum(dim=1, keepdim=True) for stem in restored])
    unheard = stft(torch.tensor(mixture) - restored.sum(dim=0))
    for stem, share in zip(restored, ratio_mask(energy[None])[0], strict=True):
        stem += stft.inverse(share * unheard, length)
    return restored.numpy()
