import pytest
import torch

from lightning_sep.spatial import ChannelSelection, Context
from lightning_sep.spatial.array.selection import envelope_variance
from tests.spatial.room import normal


def heard(*noises):
    """Syllables, with this much steady noise at each microphone."""
    speech = normal(65, 300) * (torch.arange(300) % 20 < 10)
    return (speech + torch.tensor(noises)[:, None, None] * normal(len(noises), 65, 300, seed=1))[None]


def test_noise_lowers_the_score_and_gain_does_not_change_it():
    mixture = heard(0.3, 0.03, 1.0, 0.1)
    scores = envelope_variance(mixture, 16000)
    assert scores.argsort(descending=True).tolist() == [[1, 3, 0, 2]] and scores.max() == 1
    assert torch.allclose(envelope_variance(mixture * torch.tensor([1e4, 1e-4, 1, 1])[:, None, None], 16000), scores)


def test_dead_channels_and_digital_silence_do_not_win():
    mixture = heard(0.1, 0.1, 0.1)
    mixture[:, 0] = mixture[:, 1, :, 200:] = 0
    scores = envelope_variance(mixture, 16000)[0]
    assert scores[0] == 0 and scores[1] < scores[2]
    assert not envelope_variance(0 * mixture, 16000).any()


def test_each_item_keeps_its_best_and_the_reference():
    mixture = torch.cat([heard(0.3, 0.03, 1.0, 0.1), heard(0.03, 1.0, 0.3, 0.1)])
    prepared = ChannelSelection(0.5).prepare(mixture, Context(reverberant=2 * mixture))
    assert torch.equal(prepared.mixture, torch.stack([mixture[0, [1, 3]], mixture[1, [0, 3]]]))
    assert torch.equal(prepared.context.reverberant, 2 * prepared.mixture) and prepared.context.reference is None
    assert torch.equal(prepared.change.apply(mixture[:, None]), prepared.mixture[:, None])
    prepared = ChannelSelection(0.5).prepare(mixture, Context(reference=3))
    assert torch.equal(prepared.mixture[:, prepared.context.reference - 1], mixture[:, 2])


@pytest.mark.parametrize(("settings", "count"), [({}, 8), ({"keep": 0.7}, 7), ({"least": 12}, 10), ({"most": 3}, 3)])
def test_how_many_are_kept(settings, count):
    assert ChannelSelection(**settings).prepare(heard(*[0.1] * 10), Context()).mixture.shape[1] == count
