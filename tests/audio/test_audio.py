import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_sep as ls
from lightning_sep.audio import io
from lightning_sep.audio.convert import fit_channels, resample
from tests.support import RATE, STEM_FILE, stems


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 700),
    st.sampled_from([16, 64, 250]),
    st.sampled_from([2, 3, 4]),
    st.sampled_from(["hann", "hamming"]),
)
def test_stft_round_trip(length, n_fft, overlap, window):
    stft = ls.STFT(n_fft, n_fft // overlap, window)
    waveform = torch.randn(2, 3, length, generator=torch.Generator().manual_seed(length))
    spectrum = stft(waveform)
    assert spectrum.shape[:3] == (2, 3, n_fft // 2 + 1)
    torch.testing.assert_close(stft.inverse(spectrum, length), waveform, atol=1e-5, rtol=0)


def test_stft_refuses_a_hop_that_cannot_be_inverted():
    with pytest.raises(ls.LightningSepError, match="hop at most half"):
        ls.STFT(64, 64, "hann")


def test_written_audio_comes_back_exactly_and_unclipped(tmp_path):
    waveform = 50 * stems()[0]
    io.write(tmp_path / "a.wav", waveform, RATE)
    read, rate = io.read(tmp_path / "a.wav")
    assert rate == RATE
    assert np.array_equal(read, waveform)
    assert [path.name for path in tmp_path.iterdir()] == ["a.wav"]


def test_nan_is_neither_written_nor_read(tmp_path):
    bad = np.full((1, 9), np.nan, np.float32)
    with pytest.raises(ls.LightningSepError, match="NaN"):
        io.write(tmp_path / "a.wav", bad, RATE)
    assert not list(tmp_path.iterdir())
    soundfile.write(tmp_path / "b.wav", bad.T, RATE, subtype="FLOAT")
    with pytest.raises(ls.LightningSepError, match="b.wav: holds NaN"):
        io.read(tmp_path / "b.wav")


@pytest.mark.parametrize(("content", "cause"), [(b"", "is empty"), (b"not audio" * 50, "cannot be read as audio")])
def test_a_file_that_is_not_audio_is_named(tmp_path, content, cause):
    (tmp_path / "x.wav").write_bytes(content)
    with pytest.raises(ls.LightningSepError, match=f"x.wav: {cause}"):
        io.read(tmp_path / "x.wav")


@pytest.mark.ffmpeg
def test_mp4_streams_decode_as_in_ffmpeg():
    import stempeg

    expected, _ = stempeg.read_stems(str(STEM_FILE), stem_id=4)
    np.testing.assert_allclose(io.decode(io.probe(STEM_FILE, 4)), expected.T, atol=1e-4)


def test_resampling_keeps_a_tone():
    def tone(rate):
        return np.sin(2 * np.pi * 440 * np.arange(rate) / rate, dtype=np.float32)[None, None]

    np.testing.assert_allclose(resample(tone(8000), 8000, 11025)[..., 200:-200], tone(11025)[..., 200:-200], atol=1e-3)


def test_channels_are_converted_only_to_and_from_mono():
    assert fit_channels(np.array([[1.0], [3.0]]), 1).tolist() == [[2.0]]
    assert fit_channels(np.array([[1.0]]), 2).tolist() == [[1.0], [1.0]]
    with pytest.raises(ls.LightningSepError, match="has 6 channels"):
        fit_channels(np.zeros((6, 1)), 2)
