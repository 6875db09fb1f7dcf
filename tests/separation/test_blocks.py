import itertools

import numpy as np
import pytest

import lightning_sep as ls
from lightning_sep.data.corpus import Corpus
from tests.support import RATE, SHARED, sdr, stems, untrained


def in_blocks(separator, waveform, rate, seconds):
    return np.concatenate(
        list(ls.separate_blocks(separator, np.array_split(waveform, 7, axis=1), rate, seconds)), axis=-1
    )


def test_the_joins_do_not_click():
    time = np.arange(6 * RATE) / RATE
    tones = np.stack([np.sin(2 * np.pi * 200 * time), np.sin(2 * np.pi * 210 * time)]).astype(np.float32)
    separator = untrained()
    blocks, whole = (in_blocks(separator, tones, RATE, seconds) for seconds in (1.3, 0))
    roughness = [np.abs(np.diff(stems[..., 500:-500], 4)).max() for stems in (blocks, whole)]
    assert not np.array_equal(blocks, whole)
    assert roughness[0] < 2 * roughness[1]


def test_an_endless_stream_is_read_only_as_far_as_needed():
    second, counter = stems().sum(0), itertools.count()
    blocks = ls.separate_blocks(untrained(), (second for _ in counter), RATE, seconds=3)
    written = sum(block.shape[-1] for block in itertools.islice(blocks, 10)) / RATE
    assert written > 15
    assert next(counter) <= written + 3


@pytest.mark.shared
@pytest.mark.parametrize("spatial", [ls.DirectEstimates(), ls.MultichannelEM(2)])
@pytest.mark.slow
def test_blocks_score_within_a_tenth_of_a_decibel_of_one_pass(spatial):
    track = Corpus(SHARED / "stereo_songs", ["vocals", "accompaniment"]).tracks("test")[0]
    (mixture, sources), separator = track.load(), ls.load("singing")
    separator.spatial = spatial
    blocks, whole = (sdr(sources[0], in_blocks(separator, mixture, track.sample_rate, n)[0]) for n in (17, 0))
    assert blocks == pytest.approx(whole, abs=0.1)
