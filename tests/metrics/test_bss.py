import json

import numpy as np
import pytest
import soundfile
import torch

import lightning_sep as ls
from lightning_sep.audio.io import read
from lightning_sep.data.corpus import Corpus
from tests.support import RATE, SHARED, STEM_FILE, stems, write_track

TOLERANCES = (0.01, 0.01, 0.1, 0.1)


def pair(count=3, channels=2, seconds=2.3):
    references = stems(count, seconds, channels).astype(float)
    noise = np.random.default_rng(1).standard_normal(references.shape)
    return references, 0.8 * references + 0.1 * np.roll(references, 3, -1) + 0.1 * references.sum(0) + 0.005 * noise


def assert_like_museval(references, estimates, window=RATE, hop=RATE, version="v4", taps=64, **options):
    import museval

    theirs = (signals.transpose(0, 2, 1).astype(float) for signals in (references, estimates))
    expected = museval.metrics.bss_eval(*theirs, window, hop, filters_len=taps, framewise_filters=version == "v3")
    found = ls.bss_eval(references, estimates, window, hop, version, taps, **options)
    for own, peer, tolerance in zip(found, expected, TOLERANCES, strict=False):
        np.testing.assert_allclose(own, peer, atol=tolerance, rtol=0)
    np.testing.assert_allclose(ls.bss_sdr(references, estimates, window, hop), expected[0], atol=1e-9)
    return found


@pytest.mark.ffmpeg
@pytest.mark.parametrize("version", ["v3", "v4"])
@pytest.mark.parametrize(("count", "channels"), [(1, 2), (2, 1), (3, 2), (2, 5)])
@pytest.mark.parametrize(("window", "hop"), [(RATE, RATE), (5000, 3333.5), (np.inf, np.inf)])
def test_agrees_with_museval(version, count, channels, window, hop):
    assert_like_museval(*pair(count, channels), window, hop, version)


@pytest.mark.ffmpeg
@pytest.mark.parametrize("version", ["v3", "v4"])
def test_nan_in_the_same_windows(version):
    references, estimates = pair(seconds=4)
    references[1, :, :RATE] = 0
    estimates[0, 1, 2 * RATE : 3 * RATE] = -estimates[0, 0, 2 * RATE : 3 * RATE]
    found = assert_like_museval(references, estimates, version=version)
    assert found.sar.isnan().tolist() == [[True, False, True, False]] * 3


@pytest.mark.ffmpeg
@pytest.mark.parametrize("gain", [1, 0], ids=["mono on both channels", "hard left"])
def test_a_singular_gram_matrix(gain):
    references, estimates = pair()
    references[0, 1] = gain * references[0, 0]
    assert_like_museval(references, estimates)


def test_a_delayed_copy_needs_the_fallback_and_adds_nothing_to_the_span():
    references, estimates = pair(2, 1)
    references[..., -9:] = 0
    delayed = np.concatenate([references, np.roll(references, 1, -1)], axis=1)
    found = ls.bss_eval(delayed, estimates.repeat(2, axis=1), None, filter_length=32)
    expected = ls.bss_eval(references, estimates, None, filter_length=33)
    np.testing.assert_allclose(np.stack(found[2:]), np.stack(expected[2:]), atol=1e-4)


@pytest.mark.ffmpeg
@pytest.mark.shared
def test_another_systems_real_output():
    track = Corpus(SHARED / "stereo_songs").tracks("test")[0]
    estimates = [read(SHARED / "stereo_songs_wave_u_net" / track.name / f"{name}.mp3")[0] for name in track.sources]
    assert_like_museval(
        track.load()[1][..., :300000],
        np.stack(estimates)[..., :300000],
        44100,
        44100,
        taps=512,
        round_if_singular=False,
    )


@pytest.mark.shared
@pytest.mark.ffmpeg
@pytest.mark.parametrize(("decoder", "tolerance"), [("musdb", 1e-4), ("own", 0.1)])
def test_musevals_own_fixture(decoder, tolerance):
    """0.1 dB is the fixture's own tolerance. Two AAC decoders differ in a few last bits, which moves ISR by 0.05 dB."""
    import musdb

    (track,) = Corpus(SHARED / "musdb18", ["vocals", "accompaniment"]).tracks("train")
    references, random = track.load()[1], np.random.RandomState(0)
    if decoder == "musdb":
        (song,) = musdb.DB(str(SHARED / "musdb18"))
        references = np.stack([song.targets[name].audio.T for name in track.sources])
    found = ls.bss_eval(references, np.stack([random.random_sample((300032, 2)).T for _ in range(2)]))
    targets = json.loads((SHARED / "museval_scores" / f"{track.name}.json").read_text())["targets"]
    for metric, scores in found._asdict().items():
        expected = {
            target["name"]: [frame["metrics"][metric.upper()] for frame in target["frames"]] for target in targets
        }
        np.testing.assert_allclose(scores, [expected[name] for name in track.sources], atol=tolerance)


def test_a_silent_reference_is_undefined_and_the_others_are_scored():
    references, estimates = pair()
    expected = np.stack(ls.bss_eval(references[::2], estimates[::2], RATE, filter_length=32))
    references[1] = 0
    estimates[1, :, :RATE] = 0
    found = np.stack(ls.bss_eval(references, estimates, RATE, filter_length=32))
    assert np.isnan(found[:, 1]).all()
    np.testing.assert_allclose(found[:, ::2], expected)
    assert np.isnan(np.stack(ls.bss_eval(0 * references, estimates))).all()


def test_a_silent_estimate_scores_zero_and_does_not_hide_the_others():
    references, estimates = pair()
    estimates[0] = 0
    found = ls.bss_eval(references, estimates, RATE, filter_length=32)
    assert not found.sdr[0].any()
    assert found.sir[1:].isfinite().all()


def test_the_level_does_not_matter():
    references, estimates = (torch.tensor(signals) for signals in pair())
    loud, quiet = (torch.stack(ls.bss_eval(g * references, g * estimates, RATE, filter_length=32)) for g in (1, 1e-9))
    torch.testing.assert_close(loud, quiet)


def test_whole_track_scores_by_hand():
    reference, estimate = np.array([[[1.0, 0.0]]]), np.array([[[2.0, 0.5]]])
    assert ls.track_sdr(reference, estimate) == pytest.approx(10 * np.log10(1 / 1.25))
    assert ls.si_sdr(reference, estimate) == pytest.approx(10 * np.log10(4 / 0.25))
    assert ls.track_sdr(0 * reference, estimate).isnan()


def test_bad_input_is_named():
    references, estimates = pair()
    for arguments, message in [
        ((references, estimates[..., 1:]), "references are .* but estimates are"),
        ((references[0], estimates[0]), "must be real .source, channel, sample"),
        ((references, estimates * np.nan), "estimates hold NaN"),
        ((references, estimates, 0), "window=0"),
        ((references.transpose(0, 2, 1), estimates.transpose(0, 2, 1)), "check that the axes"),
    ]:
        with pytest.raises(ls.LightningSepError, match=message):
            ls.bss_eval(*arguments)


@pytest.mark.parametrize("gain", [1, 2**-10])
def test_lossy_references_score_as_in_16_bits(tmp_path, gain):
    song = Corpus(STEM_FILE.parent, ["vocals", "accompaniment"]).tracks("all")[0].load()[1][..., : 3 * 44100]
    song *= 0.8 / np.abs(song).max()
    write_track(tmp_path, {"a": song[0], "b": song[1]}, 44100, ".ogg")
    references = np.stack([soundfile.read(tmp_path / f"{name}.ogg", dtype="float32")[0].T for name in "ab"])
    estimates = references + 0.2 * references[::-1] + 0.003 * np.random.default_rng(0).standard_normal(song.shape)
    wanted = ls.bss_eval(np.round(references * 32768) / 32768, estimates)
    found = ls.bss_eval(gain * references, gain * estimates)
    np.testing.assert_allclose(np.median(found, axis=-1), np.median(wanted, axis=-1), atol=0.5)
    assert ls.bss_eval(references, estimates, round_if_singular=False).sar.median() < wanted.sar.median() - 5
