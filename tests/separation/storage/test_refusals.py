"""Whatever is said of a file that does not open must be true of it."""

import argparse
import os
import zipfile
from collections import defaultdict

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from safetensors.torch import save_file

import lightning_sep as ls
from tests.foreign import demucs_model, write_mdx23c, write_package, write_scnet
from tests.support import assert_same_weights

OLD = {"_use_new_zipfile_serialization": False}
OPEN = "these open: .*HTDemucs.*MDX23C.*RoFormer.*SCNet"


def test_the_old_format_opens(tmp_path):
    model, _ = write_scnet(tmp_path / "a.ckpt")
    beside = [np.float64(9), argparse.Namespace(seed=1), OmegaConf.create({"a": [1]}), defaultdict(int)]
    torch.save({"state_dict": model.state_dict(), "beside": beside}, tmp_path / "old.ckpt", **OLD)
    assert_same_weights(ls.load(tmp_path / "old.ckpt", config=tmp_path / "a.yaml"), tmp_path / "a.ckpt")
    for name, saving in (("new.th", {}), ("old.th", OLD)):
        write_package(tmp_path / name, *demucs_model(), **saving)
    assert_same_weights(tmp_path / "old.th", tmp_path / "new.th")
    whole = (tmp_path / "old.th").read_bytes()
    for length in (20, 2000, len(whole) - 100):
        (tmp_path / "old.th").write_bytes(whole[:length])
        with pytest.raises(ls.LightningSepError, match="damaged checkpoint"):
            ls.load(tmp_path / "old.th")


def test_the_old_format_runs_no_code(tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"state": {"a": torch.ones(1)}, "more": Call()}, tmp_path / "a.th", **OLD)
    with pytest.raises(ls.LightningSepError, match=r"more than tensors and plain data \(posix.mkdir\)"):
        ls.load(tmp_path / "a.th")
    assert not (tmp_path / "ran").exists()


def test_bare_weights_take_their_configuration_in_any_container(tmp_path):
    model, _ = write_mdx23c(tmp_path / "a.ckpt")
    save_file(model.state_dict(), tmp_path / "b.safetensors")
    torch.save({"state": model.state_dict()}, tmp_path / "b.th")
    for name in ("b.safetensors", "b.th"):
        assert_same_weights(ls.load(tmp_path / name, config=tmp_path / "a.yaml"), tmp_path / "a.ckpt")
        with pytest.raises(ls.LightningSepError, match="MDX23C needs its settings; put b.yaml beside it"):
            ls.load(tmp_path / name)
    write_scnet(tmp_path / "c.ckpt")
    with pytest.raises(ls.LightningSepError, match="c.yaml: is not the configuration of MDX23C, which a.ckpt is"):
        ls.load(tmp_path / "a.ckpt", config=tmp_path / "c.yaml")
    with pytest.raises(ls.LightningSepError, match="is not a Demucs bag.* give its weights"):
        ls.load(tmp_path / "a.yaml")


def test_a_family_that_we_lack_is_named_by_its_weights(tmp_path):
    from msst.models.bs_roformer import BSConformer
    from msst.models.look2hear.models.apollo import Apollo

    for name, model in {"Apollo": Apollo(8000, 20, 16, 1), "a band-split Conformer": BSConformer(8, depth=1)}.items():
        torch.save({"state_dict": model.state_dict()}, tmp_path / "a.ckpt")
        with pytest.raises(ls.LightningSepError, match=f"is {name}, which is not supported; .*{OPEN}"):
            ls.load(tmp_path / "a.ckpt")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("model: {sr: 44100, feature_dim: 256}", "is Apollo, which"),
        ("model: {feature_dim: 128, num_repeat_mask: 8}", "is BS-Mamba2, which"),
        ("model: {bandsplit_ratios: !!python/tuple [0.5, 0.5]}", "is the unofficial SCNet, which"),
        ("model: [", "nor of a known family"),
    ],
)
def test_or_else_by_its_configuration(tmp_path, settings, message):
    torch.save({"a.weight": torch.ones(1)}, tmp_path / "a.ckpt")
    (tmp_path / "b.yaml").write_text(settings)
    with pytest.raises(ls.LightningSepError, match=f"{message}.*{OPEN}"):
        ls.load(tmp_path / "a.ckpt", config=tmp_path / "b.yaml")


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_whole_file_of_another_format_is_not_called_damaged(tmp_path):
    torch.jit.trace(torch.nn.Linear(1, 1), torch.ones(1)).save(tmp_path / "script.pt")
    torch.save({"a": torch.ones(1)}, tmp_path / "newer.pt", pickle_protocol=4)
    with zipfile.ZipFile(tmp_path / "models.zip", "w") as archive:
        archive.write(tmp_path / "newer.pt", "models/a.ckpt")
    (tmp_path / "pointer.ckpt").write_text("version https://git-lfs.github.com/spec/v1\n")
    (tmp_path / "graph.onnx").write_bytes(b"\x08\x06\x12\x07pytorch")
    for name, message in {
        "script.pt": "is a program of TorchScript",
        "newer.pt": "a pickle protocol that torch cannot read safely",
        "models.zip": "is a zip archive, but no checkpoint",
        "pointer.ckpt": "is a pointer of Git LFS",
        "graph.onnx": "is an ONNX graph",
    }.items():
        with pytest.raises(ls.LightningSepError, match=message):
            ls.load(tmp_path / name)
