import argparse
import os

import numpy as np
import pytest
import torch
import yaml
from librosa import filters
from ml_collections import ConfigDict
from msst.utils.model_utils import demix

import lightning_sep as ls
from lightning_sep.networks.roformer.bands import DEFAULT_WIDTHS, mel_bands
from tests.foreign import write_roformer
from tests.support import RATE, assert_adds_up, one_line_error, stems, write_track

_SHARED = {"time_transformer_depth": 1, "freq_transformer_depth": 1, "stft_hop_length": 441, "mask_estimator_depth": 2}
PUBLISHED = {  # family, stems, millions of parameters, sizes
    "mel_band_vocals": ("mel", 1, 228, {"dim": 384, "depth": 6, "num_bands": 60}),
    "band_split_vocals": ("bs", 1, 160, {"dim": 512, "depth": 12, "freqs_per_bands": tuple(DEFAULT_WIDTHS)}),
    "band_split_four_stems": ("bs", 4, 132, {"dim": 384, "depth": 8, "mlp_expansion_factor": 2}),
}


def assert_close(ours, theirs):
    assert np.abs(ours - theirs).max() < 2e-4 * np.abs(theirs).max()


def assert_same_output(path, model, mixture, rate=RATE):
    with torch.no_grad():
        theirs = model(torch.tensor(mixture)[None])[0].numpy().reshape(-1, *mixture.shape)
    separator = ls.load(path)
    ours = separator.stems(mixture, rate)
    assert_adds_up(separator, mixture)
    if len(theirs) > 1:  # several stems share what they leave of the mixture
        theirs = theirs + (mixture - theirs.sum(0)) / len(theirs)
    assert_close(ours[: len(theirs)], theirs)
    return separator


@pytest.mark.parametrize("family", ["bs", "mel"])
@pytest.mark.parametrize(
    ("count", "channels", "options"),
    [
        (1, 2, {}),
        (1, 1, {"key": "state_dict", "zero_dc": False, "mask_estimator_depth": 3}),
        (4, 2, {"key": "model_state_dict", "skip_connection": True, "depth": 3, "stft_normalized": True}),
        (2, 1, {"key": "state", "mlp_expansion_factor": 2, "mask_estimator_depth": 1, "flash_attn": False}),
    ],
)
def test_the_output_is_mssts(tmp_path, family, count, channels, options):
    model, _ = write_roformer(tmp_path / "a.ckpt", family, count, stereo=channels == 2, **options)
    separator = assert_same_output(tmp_path / "a.ckpt", model, stems(seconds=0.25, channels=channels).sum(0) + 0.01)
    ls.save(separator, tmp_path / "ours.safetensors")
    assert_same_output(tmp_path / "ours.safetensors", model, stems(seconds=0.1, channels=channels).sum(0))


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_at_the_published_sizes(tmp_path, name):
    family, count, millions, sizes = PUBLISHED[name]
    model, _ = write_roformer(tmp_path / "a.ckpt", family, count, 44100, 352800, sizes=_SHARED | sizes)
    separator = assert_same_output(tmp_path / "a.ckpt", model, stems(seconds=0.1, rate=44100).sum(0), 44100)
    assert round(sum(parameter.numel() for parameter in separator.parameters()) / 1e6) == millions
    (tmp_path / "a.ckpt").unlink()


@pytest.mark.parametrize(("overlap", "seconds", "normalize"), [(2, 0.93, False), (4, 0.3, False), (4, 0.8, True)])
def test_long_audio_is_cut_as_msst_cuts_it(tmp_path, overlap, seconds, normalize):
    inference = {"num_overlap": overlap, "chunk_size": 2000, "normalize": normalize}
    model, config = write_roformer(tmp_path / "a.ckpt", chunk=500, inference=inference)
    mixture = stems(seconds=seconds).sum(0) + 0.02
    mean, scale = (mixture.mean(), mixture.mean(0).std()) if normalize else (0, 1)
    theirs = demix(ConfigDict(config), model, (mixture - mean) / scale, torch.device("cpu"), "bs_roformer")
    with torch.no_grad():  # `separate` would take the offset out first
        ours = ls.load(tmp_path / "a.ckpt")(torch.tensor(mixture)[None])[0, 0].numpy()
    assert_close(ours, theirs["vocals"] * scale + mean)


@pytest.mark.filterwarnings("ignore:Empty filters")
@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
@pytest.mark.parametrize(("count", "n_fft"), [(60, 2048), (64, 4096), (80, 1024), (6, 128), (128, 256)])
def test_the_mel_bands_are_librosas(rate, count, n_fft):
    bank = filters.mel(sr=rate, n_fft=n_fft, n_mels=count)
    bank[0, 0] = bank[-1, -1] = 1
    assert [list(range(*band)) for band in mel_bands(count, n_fft, rate)] == [row.nonzero()[0].tolist() for row in bank]


def rewritten(path, section, **changes):
    config = yaml.unsafe_load(path.with_suffix(".yaml").read_text())
    config[section] |= changes
    path.with_suffix(".yaml").write_text(yaml.dump(config))
    return path


@pytest.mark.parametrize(
    ("instruments", "target", "sources"),
    [
        (["other", "vocals"], "vocals", ["other", "vocals"]),
        (["drums", "bass", "vocals"], "vocals", ["vocals", "accompaniment"]),
        (["drums", "bass", "vocals"], "bass", ["bass", "rest"]),
    ],
)
def test_the_target_keeps_its_name(tmp_path, instruments, target, sources):
    write_roformer(tmp_path / "a.ckpt")
    mixture = stems(seconds=0.1).sum(0)
    expected = ls.load(tmp_path / "a.ckpt").separate(mixture, RATE)["vocals"]
    separator = ls.load(rewritten(tmp_path / "a.ckpt", "training", instruments=instruments, target_instrument=target))
    assert separator.sources == sources
    np.testing.assert_allclose(separator.separate(mixture, RATE)[target], expected, atol=1e-6)


def test_one_stem_without_a_target_is_the_first_instrument(tmp_path):
    model, _ = write_roformer(tmp_path / "a.ckpt")
    rewritten(tmp_path / "a.ckpt", "training", instruments=["dry", "other"], target_instrument=None)
    with pytest.warns(UserWarning, match="taken for the first, 'dry'"):
        assert assert_same_output(tmp_path / "a.ckpt", model, stems(seconds=0.1).sum(0)).sources == ["dry", "other"]
    with pytest.raises(ls.LightningSepError, match="num_stems=1 does not fit the 3"):
        ls.load(rewritten(tmp_path / "a.ckpt", "training", instruments=["a", "b", "c"]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"linear_transformer_depth": 1}, "model.linear_transformer_depth=1 is not supported"),
        ({"use_pope": True}, "model.use_pope=True is not supported"),
        ({"use_value_residual": False}, "model.use_value_residual=False is not supported"),
        ({"depth": 3}, "layers.2.* is missing"),
        ({"depth": 1}, "layers.1.* is surplus"),
        ({"dim": 24}, r"band_split.* is \(16,\), not \(24,\)"),
        ({"num_stems": 3}, "num_stems=3 does not fit"),
        ({"freqs_per_bands": (5, 5)}, "the bands have 10 bins"),
        ({"depth": 10**6}, "the limit is"),
        ({"stft_window_fn": os.getcwd}, "not valid YAML"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(tmp_path, changes, message):
    write_roformer(tmp_path / "a.ckpt")
    with pytest.raises(ls.LightningSepError, match=message):
        ls.load(rewritten(tmp_path / "a.ckpt", "model", **changes))


def test_a_trainers_leftovers_do_not_keep_a_checkpoint_shut(tmp_path):
    model, _ = write_roformer(tmp_path / "a.ckpt")
    state = {f"module.{name}": tensor for name, tensor in model.state_dict().items()}
    scores = {"best": np.float64(9.1), "all": np.ones(3), "arguments": argparse.Namespace(seed=1)}
    torch.save({"model_state_dict": state, **scores}, tmp_path / "a.ckpt")
    assert_same_output(tmp_path / "a.ckpt", model, stems(seconds=0.1).sum(0))


def test_the_configuration_may_lie_elsewhere(cli, tmp_path):
    write_roformer(tmp_path / "a.ckpt")
    write_track(tmp_path, {"song": stems().sum(0)})
    config = (tmp_path / "a.yaml").rename(tmp_path / "my config, v[2].yaml")
    command = ["separate", tmp_path / "song.wav", "--model", tmp_path / "a.ckpt", "--out", tmp_path / "out"]
    assert "put a.yaml beside it, or give config=FILE" in one_line_error(cli(*command))
    assert "no such configuration" in one_line_error(cli(*command, f"config={config}.old"))
    assert "holds its own settings" in one_line_error(cli(*command, "--model", "speech", f"config={config}"))
    status, output, _ = cli(*command, f"config={config}")
    assert (status, output.count("Terms:"), output.count("Device: cpu")) == (0, 1, 1)
    assert ls.load(tmp_path / "a.ckpt", config=config).sources == ["vocals", "other"]
