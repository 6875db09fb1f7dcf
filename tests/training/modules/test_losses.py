"""Small cases worked out by hand."""

from math import log, log10

import pytest
import torch

import lightning_sep as ls
from lightning_sep.training.modules.cnn_autoencoder import discriminative_loss, roles
from lightning_sep.training.modules.end_to_end import negative_sdr, relative_l1
from lightning_sep.training.modules.grais import discriminative_cost, mask_cost
from lightning_sep.training.modules.mad_twinnet import Twin, generalized_kl, masked_target
from tests.support import RATE, stems, untrained


def sources(*values):
    """(1, source, frequency, 1)"""
    return torch.tensor(values, dtype=torch.float32).reshape(1, len(values), -1, 1)


def batch():
    images = torch.from_numpy(stems(seconds=0.3))[None]
    return {"mixture": images.sum(dim=1), "sources": images}


@pytest.mark.parametrize(
    ("against", "differences", "other"),
    [("estimates", 2 * (1 + 9 + 4), 25 + 9), ("targets", (1 + 16) + (0 + 9) + (4 + 4), 9 + 1)],
)
def test_the_autoencoders_loss(against, differences, other):
    estimates, targets = sources(1, 2, 4, 7), sources(2, 2, 5, 5)
    loss = discriminative_loss(estimates, targets, ["vocals", "bass", "drums", "other"], (0.001, 0.01, 0.03), against)
    assert float(loss) == pytest.approx(2 - 0.001 * differences - 0.01 * other - 0.03 * 16)


@pytest.mark.parametrize(
    ("names", "expected"), [("other,Vocals,bass", (1, 0)), ("speech,noise", (0, 1)), ("band,vocals", (1, 0))]
)
def test_any_names_get_the_autoencoders_roles(names, expected):
    assert roles(names.split(",")) == expected


def test_the_mask_cost():
    assert float(mask_cost(sources([0.5, 0.5], [0.5, 0.5]), sources([3, 0], [1, 2]))) == pytest.approx(0.25**2 + 0.5**2)


def test_the_discriminative_cost():
    outputs, targets = sources([1, 0], [0.5, 0.5]), sources([0.6, 0.8], [0, 1])
    own, crossed = (0.16 + 0.64) + (0.25 + 0.25), (1 + 1) + (0.01 + 0.09)
    assert float(discriminative_cost(outputs, targets, 0.2)) == pytest.approx(own - 0.2 * crossed)


def test_dnn_b_masks_with_its_outputs_times_the_gains():
    network = ls.DNNB(2, 2, 4)
    torch.nn.init.zeros_(network.output.weight)
    network.output.bias.data = torch.tensor([0.8, 0.2, 0.5, 0.5]).logit()
    psd = network(sources([9, 16], [0, 4]), torch.full((1, 1, 2, 1), 10 + 0j))  # gains 5 and 2
    torch.testing.assert_close(psd.sqrt(), sources([8, 5], [2, 5]))


def test_generalized_kl_and_the_masked_target():
    found = generalized_kl(torch.tensor([[2.0, 0], [1, 1]]), torch.tensor([[1.0, 3], [1, 1]]))
    assert float(found) == pytest.approx((2 * log(2) - 2 + 1 + 3) / 2, abs=1e-4)
    assert masked_target(torch.tensor([1.0, 0]), torch.tensor([3.0, 0])).tolist() == [1.5, 0]


def test_the_twin_reads_backwards_and_its_distance_moves_only_the_decoder():
    twin = Twin(ls.MaDTwinNet(5, 2, 16000, decoder_size=2), 5)
    encoding, states = torch.randn(1, 4, 10, requires_grad=True), torch.zeros(1, 4, 2, requires_grad=True)
    twin.maskers.bias.data.fill_(9)
    magnitudes, distance = twin(encoding, states, torch.ones(1, 4, 5))
    heard = torch.autograd.grad(magnitudes[:, :, 2].sum(), encoding, retain_graph=True)[0].any(dim=-1)
    assert heard.tolist() == [[False, False, True, True]]
    assert [grad is None for grad in torch.autograd.grad(distance, [encoding, states], allow_unused=True)] == [
        True,
        False,
    ]
    twin.affine.bias.data = torch.tensor([3.0, 4])
    assert twin(0 * encoding, states, torch.ones(1, 4, 5))[1].item() == pytest.approx(5)


def test_mad_twinnets_terms_and_penalties():
    network = ls.MaDTwinNet(33, 2, RATE, decoder_size=4, denoiser_size=3)
    module = ls.MaDTwinNetModule(ls.Separator(["vocals", "bass"], RATE, ls.STFT(64), network, ls.DirectEstimates()))
    network.heads[0].masker.weight.data.fill_(-2)
    network.heads[0].denoiser[2].weight.data.fill_(3)
    assert module.penalty().item() == pytest.approx(0.01 * 4 * 2 + 1e-4 * 33 * 3 * 9)
    terms = module.terms(batch())
    assert list(terms) == ["masker", "denoiser", "twin", "distance"]
    torch.testing.assert_close(module.loss(batch()), sum(terms.values()) - 0.5 * terms["distance"])


def test_the_end_to_end_costs():
    estimates, targets, mixture = sources([2, 0], [1, 4]), sources([3, 0], [0, 4]), torch.tensor([[3.0, 4]])
    expected = 5 * (log10(1.25 / 9.25) + log10(1.25 / 16.25))
    assert float(negative_sdr(estimates, targets, mixture, 0.01)) == pytest.approx(expected)
    assert float(relative_l1(estimates, targets, mixture)) == pytest.approx(1 / 7)


def test_the_loss_through_the_em_is_that_of_the_stems_and_steps_lower_it():
    separator, example = untrained(refiners=0, dropout=0.0), batch()
    module = ls.EndToEndModule(separator)
    before = module.loss(example)
    torch.testing.assert_close(
        before, negative_sdr(separator(example["mixture"]), example["sources"], example["mixture"], 0.01)
    )
    assert before != ls.EndToEndModule(separator, through_spatial=False).loss(example)
    optimizer = torch.optim.Adam(separator.parameters(), 0.01)
    for _ in range(10):
        optimizer.zero_grad()
        module.loss(example).backward()
        optimizer.step()
    assert module.loss(example) < before - 1


def test_a_stage_without_gradients_is_refused():
    with pytest.raises(ls.LightningSepError, match="passes no gradient"):
        ls.EndToEndModule(untrained(spatial=ls.CNMF(RATE)))


def test_padding_changes_no_loss():
    module, whole = ls.NugrahaModule(untrained(refiners=0), part=0).eval(), batch()
    padded = {key: torch.nn.functional.pad(value, (0, 500), value=9) for key, value in whole.items()}
    torch.testing.assert_close(
        module.padded_loss({**padded, "lengths": torch.tensor([2400]), "name": ["a"]}), module.loss(whole)
    )
