"""ESPnet's TF-GridNet, with ESPnet's own class as the oracle."""

import numpy as np
import pytest
import torch
import yaml
from espnet2.enh.separator.tfgridnet_separator import TFGridNet

import lightning_sep as ls
from tests.support import RATE, make_corpus, one_line_error, stems, write_track

NARROW = {"n_fft": 32, "stride": 16, "n_layers": 2, "lstm_hidden_units": 8, "emb_dim": 8, "attn_n_head": 2}


def write(folder, options, nested=False, **settings):
    torch.manual_seed(0)
    model = TFGridNet(1, **options).eval()
    for parameter in model.parameters():  # the norms start as ones and zeros, which would hide a wrong order
        parameter.data += 0.1 * torch.randn_like(parameter) * (parameter.min() == parameter.max())
    folder.mkdir(exist_ok=True)
    weights = {f"separator.{name}": tensor for name, tensor in model.state_dict().items()}
    torch.save({"model": weights, "optimizers": []} if nested else weights, folder / "valid.loss.best.pth")
    config = {"separator": "tfgridnet", "separator_conf": options, "encoder": "same", "decoder": "same"}
    (folder / "config.yaml").write_text(yaml.safe_dump(config | {"sample_rate": RATE} | settings))
    return model, folder / "valid.loss.best.pth"


@pytest.mark.parametrize(
    ("options", "length"),
    [
        ({**NARROW, "n_imics": 1}, 2001),
        ({**NARROW, "n_imics": 4, "n_srcs": 3, "emb_ks": 3, "emb_hs": 2, "stride": 8}, 1500),
        ({**NARROW, "n_imics": 2, "n_srcs": 1, "window": "hamming", "ref_channel": 1}, 999),
        pytest.param({"n_imics": 6}, 2000, marks=pytest.mark.slow, id="published size"),
    ],
)
def test_it_gives_espnets_output(tmp_path, options, length):
    model, path = write(tmp_path, options, nested=length == 999)
    mixture = stems(channels=options["n_imics"]).sum(0)[:, :length]
    with torch.no_grad():
        wanted = torch.cat(model(torch.tensor(mixture.T)[None].squeeze(2), torch.tensor([length]))[0]).numpy()
    separator = ls.load(path)
    ls.save(separator, tmp_path / "ours.safetensors")
    for each in (separator, ls.load(tmp_path / "ours.safetensors")):
        found = each.stems(mixture, RATE)
        assert found.shape == (len(wanted) + 1, 1, length)
        assert np.abs(found[:-1, 0] - wanted).max() < 2e-4 * np.abs(wanted).max()
    assert separator.sources[-2:] == ["speech" if len(wanted) == 1 else f"speech{len(wanted)}", "noise"]


def test_the_em_does_not_mind_the_gains_that_its_training_left_open(tmp_path):
    separator, mixture = ls.open_model(write(tmp_path, {**NARROW, "n_imics": 2})[1], ["spatial=em"]), stems().sum(0)
    before = separator.stems(mixture, RATE)
    separator.estimator.scale_heads([-30.0, -30.0, 1.0])
    assert before.shape == (3, 2, RATE)
    np.testing.assert_allclose(separator.stems(mixture, RATE), before, atol=1e-4)


def test_a_missing_rate_is_asked_for(cli, tmp_path):
    path = write(tmp_path / "exp", NARROW, sample_rate=None)[1]
    write_track(tmp_path, {"talk": stems(channels=1, seconds=0.2).sum(0)})
    command = ["separate", tmp_path / "talk.wav", "--model", path, "--out", tmp_path / "out"]
    assert "give sample_rate=HZ" in one_line_error(cli(*command))
    assert cli(*command, "sample_rate=8000")[0] == 0
    assert ls.load(path, sample_rate=16000).sample_rate == 16000


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"separator": "tfgridnetv2"}, "tfgridnetv2 is not supported"),
        ({"encoder": "stft"}, "encoder=stft is not supported"),
        ({"separator_conf": {**NARROW, "activation": "relu"}}, "activation=relu is not supported"),
        ({"separator_conf": {**NARROW, "n_layers": 1}}, "do not match"),
        ({"separator_conf": {**NARROW, "n_layers": 3}}, "do not match"),
    ],
)
def test_what_it_cannot_be_is_refused(tmp_path, settings, message):
    with pytest.raises(ls.LightningSepError, match=message):
        ls.load(write(tmp_path, NARROW, **settings)[1])


def test_more_microphones_count_for_nothing_at_first(tmp_path):
    parent, mono = ls.load(write(tmp_path, NARROW)[1]), stems(channels=1, seconds=0.2).sum(0)
    array = ls.adapt(parent, parent.sources, channels=3)
    np.testing.assert_allclose(array.stems(mono.repeat(3, axis=0), RATE), parent.stems(mono, RATE), atol=1e-4)


@pytest.mark.parametrize(("channels", "names"), [(3, ["s1", "s2"]), (1, ["speech1", "speech2", "noise"])])
def test_it_is_tuned_to_other_microphones_and_names(cli, tmp_path, channels, names):
    path = write(tmp_path / "exp", {**NARROW, "n_imics": 2}, sample_rate=None)[1]
    corpus = make_corpus(tmp_path / "corpus", {"train": 2, "valid": 1}, names, channels=channels, seconds=0.2)
    settings = ["trainer.max_steps=2", "data.excerpt_seconds=0.1", "data.num_workers=0", "sample_rate=8000"]
    settings += ["model.activation_checkpointing=true", f"data.root={corpus}", f"run_dir={tmp_path / 'run'}"]
    status, output, errors = cli("finetune", path, *settings)
    assert (status, errors) == (0, "")
    assert "Validation SI-SDR after" in output
    tuned = ls.load(tmp_path / "run")
    assert (tuned.channels, tuned.unordered) == (channels, names[:2])
    second = tuned.estimator.output.bias.view(-1, 2)[tuned.sources.index(names[1])]
    torch.testing.assert_close(second, ls.load(path, sample_rate=RATE).estimator.output.bias[2:4], atol=1e-3, rtol=0)
