import pytest
import torch
from torch import nn

import lightning_sep as ls
from lightning_sep.networks import recurrent
from lightning_sep.training.modules.mad_twinnet import Twin


@pytest.mark.parametrize(("kind", "plain", "call"), [(recurrent.LSTM, nn.LSTM, "lstm"), (recurrent.GRU, nn.GRU, "gru")])
def test_a_layer_keeps_float32_and_the_mode_that_cudnn_can_differentiate(monkeypatch, kind, plain, call):
    layer, sequences, modes = kind(3, 4).eval(), torch.randn(5, 2, 3).half(), []
    reference = plain(3, 4)
    reference.load_state_dict(layer.state_dict())
    expected = torch.autograd.grad(1e-9 * reference(sequences.float())[0].sum(), reference.weight_hh_l0)
    kernel = getattr(torch._VF, call)
    monkeypatch.setattr(torch._VF, call, lambda *given: modes.append(given[6]) or kernel(*given), raising=False)
    with torch.autocast("cpu", torch.float16):
        output = layer(sequences)[0]
        with torch.no_grad():
            layer(sequences)
    torch.testing.assert_close(
        torch.autograd.grad(1e-9 * output.sum(), layer.weight_hh_l0), expected, atol=0, rtol=1e-5
    )
    assert (modes, layer.training) == ([True, False], False)


def test_every_network_uses_them():
    masker = ls.MaDTwinNet(33, 2, 8000)
    parts = nn.ModuleList([ls.load("speech"), masker, Twin(masker, 33)])
    assert {type(part) for part in parts.modules() if isinstance(part, nn.RNNBase)} == {recurrent.LSTM, recurrent.GRU}
