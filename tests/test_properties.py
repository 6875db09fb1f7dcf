"""Properties over generated sizes and settings. The examples are the same in every run."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_sep as ls
from lightning_sep.separation.blocks import overlap_add

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
seeds = st.integers(0, 2**31)


@seeded
@given(seeds, st.integers(2, 128), st.integers(2, 8), st.sampled_from(["hamming", "hann", "sine"]), st.integers(1, 900))
def test_the_stft_is_inverted(seed, half, overlap, window, length):
    stft = ls.STFT(2 * half, max(1, 2 * half // overlap), window)
    waveform = torch.randn(2, length, generator=torch.manual_seed(seed))
    torch.testing.assert_close(stft.inverse(stft(waveform), length), waveform, atol=1e-4, rtol=0)


@seeded
@given(
    seeds,
    st.sampled_from([1, 2, 6]),
    st.integers(2, 5),
    st.integers(1, 70),
    st.integers(0, 4),
    st.sampled_from(["weighted", "exact", "weighted_simplified"]),
    st.integers(-20, 20),
)
def test_the_em_adds_up_and_ignores_level_order_and_backend(seed, channels, sources, frames, updates, update, exponent):
    torch.manual_seed(seed)
    mixture, psd = torch.randn(1, channels, 3, frames, dtype=torch.complex64), torch.rand(1, sources, 3, frames) + 0.01
    em, gain, order = ls.MultichannelEM(updates, update), 2.0**exponent, torch.randperm(sources)
    images, close = em(mixture, psd), {"atol": 1e-4, "rtol": 1e-4}
    torch.testing.assert_close(images.sum(dim=1), mixture, **close)
    torch.testing.assert_close(em(gain * mixture, gain**2 * psd) / gain, images, **close)
    torch.testing.assert_close(em(mixture.flip(1), psd[:, order]), images[:, order].flip(2), **close)
    torch.testing.assert_close(ls.MultichannelEM(updates, update, backend="torch")(mixture, psd), images, **close)


@seeded
@given(seeds, st.integers(1, 2000), st.integers(18, 300), st.integers(1, 3), st.integers(1, 9))
def test_blocks_of_any_size_give_what_a_local_process_gives_in_one_pass(seed, length, size, step, pieces):
    random = np.random.default_rng(seed)
    waveform, seen = random.standard_normal((2, length), np.float32), []

    def process(samples):
        seen.append(samples.shape[-1])
        return np.stack([np.tanh(samples), samples - np.tanh(samples)])

    parts = np.split(waveform, np.sort(random.integers(0, length, pieces)), axis=1)
    found = np.concatenate(list(overlap_add(process, parts, size, size // 3, step)), axis=-1)
    assert max(seen) < size + step
    np.testing.assert_allclose(found, process(waveform), atol=1e-6)
