import json

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import lightning_sep as ls
from tests.support import RATE, assert_same_weights, one_line_error, stems, untrained


@pytest.fixture
def saved(tmp_path):
    ls.save(untrained(), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def changed(saved, change):
    with safe_open(saved, "pt") as file:
        header = json.loads(file.metadata()["lightning_sep"])
    change(header)
    save_file(load_file(saved), path := saved.with_name("changed.safetensors"), {"lightning_sep": json.dumps(header)})
    return path


def test_a_saved_chain_separates_alike(saved):
    original, loaded, waveform = untrained(), ls.load(saved), stems().sum(0)
    assert loaded.describe() == original.describe()
    assert np.array_equal(loaded.separate(waveform, RATE)["bass"], original.separate(waveform, RATE)["bass"])


def test_a_setting_changed_in_place_is_saved(saved):
    separator = ls.load(saved)
    separator.spatial.spatial_updates = 8
    ls.save(separator, saved)
    assert ls.load(saved).spatial.spatial_updates == 8


def test_a_run_directory_and_its_best_checkpoint_are_the_same_model(trained):
    assert_same_weights(trained, trained / "stages" / "refiner1" / "best.ckpt")
    assert ls.load(trained).provenance["training_tracks"] == [f"train song {n}" for n in range(3)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(format_version=2), "newer than 1; upgrade"),
        (lambda header: header["chain"].update(sources=["../x", "b"]), "cannot be used as a file name"),
        (lambda header: header["chain"]["estimator"].update(name="os.system"), "unknown estimator"),
        (lambda header: header["chain"]["estimator"].update(hidden_size=10**7), "weights do not match"),
        (lambda header: header["chain"]["estimator"].update(hidden_size=10**8), "the limit is"),
        (lambda header: header["chain"]["estimator"].update(hidden_layers=10**6), "the limit is 256"),
        (lambda header: header["chain"]["spatial"].update(spatial_updates=10**9), "the limit is"),
        (lambda header: header["chain"]["stft"].update(n_fft=2**30), "the limit is"),
        (lambda header: header["chain"].update(refiners=header["chain"]["refiners"] * 1000), "the limit is 64"),
        (lambda header: header["chain"].update(sample_rate=10**9), "outside 1000 to"),
        (lambda header: header["chain"].update(sources=["/tmp/x", "b"]), "cannot be used as a file name"),
        (lambda header: header["chain"].update(sources=["a\\b", "b"]), "cannot be used as a file name"),
        (lambda header: header["chain"].update(front_end={"array": "elsewhere.yaml"}), "not the name of a file"),
        (lambda header: header["provenance"].update(training_tracks=7), "training_tracks"),
        (lambda header: header["chain"]["stft"].update(n_fft=128), "bins=33"),
        (lambda header: header.pop("chain"), "invalid model settings"),
    ],
)
def test_a_bad_header_is_refused(saved, change, message):
    with pytest.raises(ls.LightningSepError, match=f"changed.safetensors: .*{message}"):
        ls.load(changed(saved, change))


def test_no_interpolation_is_resolved(cli, saved, corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("COST", "kl")
    path = changed(
        saved, lambda header: header["provenance"].update(module={"name": "nugraha", "cost": "${oc.env:COST}"})
    )
    assert "${oc.env:COST}" in one_line_error(
        cli("finetune", path, f"data.root={corpus}", f"run_dir={tmp_path / 'run'}")
    )


def test_weights_that_are_not_finite_are_refused(saved):
    separator = ls.load(saved)
    separator.estimator.output.bias.detach()[0] = torch.nan
    ls.save(separator, saved)
    with pytest.raises(ls.LightningSepError, match="not finite"):
        ls.load(saved)


def test_half_precision(saved):
    ls.save(ls.load(saved), half := saved.with_name("half.safetensors"), half=True)
    assert half.stat().st_size < saved.stat().st_size
    assert_same_weights(saved, half, rtol=1e-3, atol=1e-6)


def test_other_files_are_refused(saved, tmp_path):
    with pytest.raises(ls.LightningSepError, match="did you mean .*model.safetensors"):
        ls.load(tmp_path / "modle.safetensors")
    saved.write_bytes(saved.read_bytes()[:-100])
    with pytest.raises(ls.LightningSepError, match="damaged"):
        ls.load(saved)
    torch.save({"lightning_sep": untrained()}, tmp_path / "pickled.ckpt")
    with pytest.raises(ls.LightningSepError, match="more than tensors and plain data"):
        ls.load(tmp_path / "pickled.ckpt")
