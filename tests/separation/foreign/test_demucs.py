import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from demucs.apply import BagOfModels, apply_model
from omegaconf import OmegaConf

import lightning_sep as ls
from lightning_sep.data.corpus import Corpus
from tests.foreign import FOUR, demucs_model, write_bag, write_demucs, write_package
from tests.support import RATE, SHARED, assert_same_weights, sdr, stems


def by_the_package(model, mixture):
    """With what its stems leave of the mixture shared among them."""
    mixture = torch.tensor(mixture)
    mean, scale = mixture.mean(), mixture.mean(0).std()
    found = apply_model(model, (mixture - mean)[None] / scale, shifts=0)[0] * scale + mean
    return (found + (mixture - found.sum(0)) / len(found)).numpy()


@pytest.mark.parametrize(("members", "seconds"), [(1, 0.2), (1, 0.7), (4, 1.1), (2, 1.45)])
def test_the_output_is_the_packages(tmp_path, members, seconds):
    bag, mixture = write_bag(tmp_path, members=members), stems(seconds=seconds).sum(0) + 0.01
    separator = ls.load(tmp_path)
    assert (separator.sources, separator.describe()["spatial"]) == (FOUR, {"name": "direct"})
    with torch.no_grad():  # `stems` would take the offset out first
        np.testing.assert_allclose(separator(torch.tensor(mixture)[None])[0], by_the_package(bag, mixture), atol=1e-4)
    ls.save(separator, tmp_path / "ours/model.safetensors")
    assert_same_weights(tmp_path / "ours", separator)
    assert "research use only" in ls.load(tmp_path / "ours").provenance["terms"]


MIXED = [  # as in the bag `mdx`
    {"architecture": "Demucs"},
    {"architecture": "HDemucs", "hybrid_old": True, "cac": False},
    {"architecture": "HDemucs", "hybrid": False, "multi_freqs": [0.25], "multi_freqs_depth": 1},
    {"architecture": "HDemucs"},
]


@pytest.mark.parametrize(("members", "seconds"), [(MIXED[3:], 0.2), (MIXED[3:], 0.55), (MIXED, 1.3)])
def test_hybrid_and_waveform_members_give_the_packages_output(tmp_path, members, seconds):
    models = [write_demucs(tmp_path / f"a000000{i}.safetensors", i, **each) for i, each in enumerate(members)]
    weights = [[1, 1, 0, 0], [0, 1, 0, 0], [1, 0, 1, 1], [1, 0, 1, 1]] if members[1:] else None
    bag = {"models": [f"a000000{i}" for i in range(len(models))], "weights": weights, "segment": 0.6}
    (tmp_path / "bag.yaml").write_text(yaml.safe_dump(bag))
    mixture = stems(seconds=seconds).sum(0) + 0.01
    ls.save(ls.load(tmp_path), tmp_path / "ours/model.safetensors")
    separator = ls.load(tmp_path / "ours")
    with torch.no_grad():
        ours = separator(torch.tensor(mixture)[None])[0]
    np.testing.assert_allclose(ours, by_the_package(BagOfModels(models, weights, 0.6), mixture), atol=1e-4)
    assert separator.stems(mixture[:, :1], RATE).shape == (4, 2, 1)
    grouped = ls.adapt(separator, ["vocals", "accompaniment"]).stems(mixture, RATE)
    np.testing.assert_allclose(grouped[0], separator.stems(mixture, RATE)[3], atol=1e-5)


@pytest.mark.slow
def test_hdemucs_at_its_published_size(tmp_path):
    from demucs.hdemucs import HDemucs

    model, mixture = HDemucs(FOUR).eval(), stems(seconds=1, rate=44100).sum(0)
    write_package(tmp_path / "a.th", model.half(), {"sources": FOUR})
    with torch.no_grad():
        ours = ls.load(tmp_path)(torch.tensor(mixture)[None])[0]
    np.testing.assert_allclose(ours, by_the_package(model.float(), mixture), atol=1e-4)
    (tmp_path / "a.th").unlink()


def test_the_first_demucs_numbered_its_layers_otherwise(tmp_path):
    model, arguments = demucs_model(architecture="Demucs", dconv_mode=0, norm_starts=9)
    old = {name.replace(".3.", ".2."): tensor for name, tensor in model.state_dict().items()}
    torch.save({"klass": type(model), "args": (), "kwargs": arguments, "state": old}, tmp_path / "old.th")
    write_package(tmp_path / "new.th", model, arguments)
    assert_same_weights(tmp_path / "old.th", tmp_path / "new.th")


def test_a_pickle_opens_alone_and_in_a_bag(tmp_path):
    model, arguments = demucs_model()
    package = {"klass": type(model), "args": (arguments.pop("sources"),), "kwargs": arguments}
    package |= {"state": model.state_dict(), "training_args": OmegaConf.create({"a": [1]}), "sdr": np.float64(9)}
    torch.save(package, tmp_path / "a0000000-12345678.th")
    (tmp_path / "mine.yaml").write_text("models: [a0000000]\nsegment: 0.25")
    write_demucs(tmp_path / "other/a.safetensors")
    for path, segment in ((tmp_path / "a0000000-12345678.th", 0.5), (tmp_path, 0.25)):
        assert_same_weights(path, tmp_path / "other/a.safetensors")
        assert ls.load(path).estimator.settings["segment"] == segment


def test_a_pickle_runs_no_code(tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    model, arguments = demucs_model()
    package = {"klass": type(model), "args": (), "kwargs": arguments, "state": model.state_dict()}
    torch.save({**package, "training_args": Call()}, tmp_path / "a.th")
    with pytest.raises(ls.LightningSepError, match=r"more than tensors and plain data \(posix.mkdir\)"):
        ls.load(tmp_path / "a.th")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"klass": "this.s"}, "architecture this.s is not supported"),
        ({"klass": "demucs.tasnet.ConvTasNet"}, "of Demucs's, HTDemucs, HDemucs, Demucs are"),
        ({"extra": {"t_sparse_self_attn": True}}, "t_sparse_self_attn is not supported"),
        ({"extra": {"depth": 10**6}}, "depth=1000000"),
        ({"extra": {"t_layers": 3}}, "layers.2.* is missing"),
        ({"extra": {"sources": ["a/b", "c", "d", "e"]}}, "cannot be used as a file name"),
    ],
)
def test_what_cannot_be_built_is_refused(tmp_path, options, message):
    write_demucs(tmp_path / "a.safetensors", **options)
    with pytest.raises(ls.LightningSepError, match=message):
        ls.load(tmp_path / "a.safetensors")
    assert "this" not in sys.modules


def test_an_argument_that_the_package_drops_is_named(tmp_path):
    write_demucs(tmp_path / "a.safetensors", extra={"t_flash": False, "multi_freqs": []})
    with pytest.warns(UserWarning, match="has no t_flash"):
        ls.load(tmp_path / "a.safetensors")


def test_a_damaged_folder_and_a_missing_extra(tmp_path, monkeypatch):
    write_bag(tmp_path, members=2)
    ls.save(ls.load(tmp_path), tmp_path / "ours/model.safetensors")
    member = tmp_path / "a0000001.safetensors"
    member.write_bytes(member.read_bytes()[:-100])
    with pytest.raises(ls.LightningSepError, match="a0000001.safetensors: .* damaged .* fetch it again"):
        ls.load(tmp_path)
    member.unlink()
    with pytest.raises(ls.LightningSepError, match="a0000001.safetensors is not beside it"):
        ls.load(tmp_path)
    monkeypatch.setitem(sys.modules, "demucs.htdemucs", None)
    for model in ("htdemucs", tmp_path / "ours", tmp_path / "a0000000.safetensors"):
        with pytest.raises(ls.LightningSepError, match="^HTDemucs needs the demucs extra: pip install"):
            ls.load(model)


@pytest.mark.shared
@pytest.mark.weights
def test_real_weights_score_as_in_the_package():
    separator = ls.load(Path(os.environ["LIGHTNING_SEP_HTDEMUCS"]))
    tracks = [track.load() for track in Corpus(SHARED / "stereo_songs").tracks("test")]
    scores = [sdr(references[0], separator.separate(mixture, 44100)["vocals"]) for mixture, references in tracks]
    assert np.median(scores) == pytest.approx(11.16, abs=0.1)
