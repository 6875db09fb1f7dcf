import json

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import lightning_sep as ls
from tests.support import RATE, assert_same_weights, stems, untrained


@pytest.fixture
def saved(tmp_path):
    ls.save(untrained(), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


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
        (lambda header: header["chain"]["estimator"].update(hidden_size=10**8), "weights do not match"),
        (lambda header: header["chain"]["stft"].update(n_fft=128), "bins=33"),
        (lambda header: header.pop("chain"), "invalid model settings"),
    ],
)
def test_a_bad_header_is_refused(saved, change, message):
    with safe_open(saved, "pt") as file:
        header = json.loads(file.metadata()["lightning_sep"])
    change(header)
    save_file(load_file(saved), saved.with_name("bad.safetensors"), {"lightning_sep": json.dumps(header)})
    with pytest.raises(ls.LightningSepError, match=f"bad.safetensors: .*{message}"):
        ls.load(saved.with_name("bad.safetensors"))


def test_other_files_are_refused(saved, tmp_path):
    with pytest.raises(ls.LightningSepError, match="did you mean .*model.safetensors"):
        ls.load(tmp_path / "modle.safetensors")
    saved.write_bytes(saved.read_bytes()[:-100])
    with pytest.raises(ls.LightningSepError, match="damaged"):
        ls.load(saved)
    torch.save({"lightning_sep": untrained()}, tmp_path / "pickled.ckpt")
    with pytest.raises(ls.LightningSepError, match="more than tensors and plain data"):
        ls.load(tmp_path / "pickled.ckpt")
