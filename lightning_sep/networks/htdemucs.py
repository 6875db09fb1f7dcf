"""Hybrid Transformer Demucs (Rouard, Massa and Défossez, 2023), alone or as a bag, from the `demucs` package."""

import inspect
import re
from collections.abc import Sequence
from typing import Annotated, Any, Self

import torch
from pydantic import Field
from torch import Tensor, nn

from lightning_sep.errors import LightningSepError, MissingExtra, first_line, unknown
from lightning_sep.networks.base import ESTIMATORS, Network
from lightning_sep.networks.waveform import WaveformEstimator
from lightning_sep.settings import NonNegative, Size, check_value, checked

Seconds = Annotated[float, Field(ge=0.01, le=600)]
_OURS = ("sources", "audio_channels", "samplerate", "segment", "use_train_segment")
_NEEDS_XFORMERS = ("t_sparse_self_attn", "t_sparse_cross_attn")
_COUNTS = ("depth", "t_layers", "dconv_depth", "wiener_iters", "end_iters")  # no tensor bounds these beforehand


def _package_class() -> Any:
    try:
        from demucs.htdemucs import HTDemucs
    except ImportError:
        raise MissingExtra("HTDemucs needs the demucs extra: pip install '.[demucs]', or pip install demucs") from None
    return HTDemucs


def option_names() -> list[str]:
    """The arguments of the package's class that a member may set."""
    return [name for name in inspect.signature(_package_class()).parameters if name not in _OURS]


def _to_fused_attention(attention: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Given one tensor thrice, torch's "fast path" builds the whole attention matrix, at twice the time on a CPU."""
    return inputs[0].view_as(inputs[0]), *inputs[1:]


def _member(options: dict[str, Any], sources: int, channels: int, sample_rate: int) -> nn.Module:
    known = option_names()
    for name, value in options.items():
        if name not in known:
            raise unknown("HTDemucs option", name, known)
        if name in _NEEDS_XFORMERS and value:
            raise LightningSepError(f"HTDemucs with {name} is not supported; use one with dense attention")
        if name in _COUNTS:
            check_value(name, value, Annotated[int, Field(ge=-64, le=64)])
    check_value("multi_freqs", options.get("multi_freqs"), Annotated[list[float], Field(max_length=64)] | None)
    try:
        # With `use_train_segment`, a training step would overwrite the segment length. The padding is ours instead.
        return _package_class()(
            list(range(sources)), channels, samplerate=sample_rate, use_train_segment=False, **options
        )
    except (AssertionError, TypeError, ValueError, ArithmeticError) as error:
        raise LightningSepError(f"HTDemucs cannot be built with these options ({first_line(error)})") from None


@ESTIMATORS.register("htdemucs")
class HTDemucs(WaveformEstimator):
    """Each source is the weighted mean of the members' estimates. For the other arguments see `WaveformEstimator`.

    Args:
        members: each member's arguments for `demucs.htdemucs.HTDemucs`. By default, one with the package's own.
        weights: per member and source; equal by default.
        segment, overlap: the seconds heard at a time, and the fraction that successive segments share.
    """

    @checked
    def __init__(
        self,
        sources: Size,
        sample_rate: Size,
        channels: Annotated[int, Field(ge=1, le=64)] = 2,
        members: Annotated[list[dict[str, Any]], Field(min_length=1, max_length=64)] | None = None,
        weights: list[list[NonNegative]] | None = None,
        segment: Seconds = 7.8,
        overlap: Annotated[float, Field(ge=0, le=0.95)] = 0.25,
        residual: list[NonNegative] | None = None,
    ) -> None:
        length = round(segment * sample_rate)
        super().__init__(sources, channels, length, int((1 - overlap) * length), True, residual)
        self.options = members or [{}]
        weights = weights or [[1.0] * sources] * len(self.options)
        if [len(row) for row in weights] != [sources] * len(self.options) or not all(
            map(sum, zip(*weights, strict=True))
        ):
            raise LightningSepError(f"weights={weights}: expected a row per member, and a weight above 0 per source")
        self.weights = [[row[j] / sum(other[j] for other in weights) for j in range(sources)] for row in weights]
        self.members = nn.ModuleList(_member(each, sources, channels, sample_rate) for each in self.options)
        for module in self.modules():
            if isinstance(module, nn.MultiheadAttention):
                module.register_forward_pre_hook(_to_fused_attention)

    def predict(self, waveform: Tensor) -> Tensor:
        length = waveform.shape[-1]
        padded = nn.functional.pad(waveform, (0, max(0, 2 - length)))  # one sample has no standard deviation
        weights = torch.tensor(self.weights, device=waveform.device)[..., None, None]
        stems = torch.stack([member(padded) for member in self.members], dim=1)
        return (weights * stems).sum(dim=1)[..., :length]

    def train(self, mode: bool = True) -> Self:
        """A frozen transformer uses no dropout, which also lets it take the fused attention."""
        super().train(mode)
        for transformer in (member.crosstransformer for member in self.members):
            if isinstance(transformer, nn.Module) and not any(each.requires_grad for each in transformer.parameters()):
                transformer.eval()
        return self

    def blocks(self) -> list[nn.Module]:
        pattern = r"members\.\d+\.(t?(en|de)coder|crosstransformer\.layers(_t)?)\.\d+"
        return [module for name, module in self.named_modules() if re.fullmatch(pattern, name)]

    def source_axes(self) -> dict[str, int]:
        members: Any = self.members
        last = tuple(
            f"members.{index}.{branch}.{len(getattr(member, branch)) - 1}."
            for index, member in enumerate(members)
            for branch in ("decoder", "tdecoder")
        )
        return {
            name: int(name.endswith("conv_tr.weight"))
            for name in self.state_dict()
            if name.startswith(last) and name.split(".")[-2] in ("conv_tr", "norm2")
        }

    def _needed(self, origins: Sequence[int | None]) -> list[int]:
        """The members that have a say in any of these heads."""
        return [i for i, row in enumerate(self.weights) if any(origin is None or row[origin] for origin in origins)]

    def settings_for(self, origins: Sequence[int | None], shares: Sequence[float]) -> dict[str, Any]:
        kept = self._needed(origins)
        weights = [[1.0 if origin is None else self.weights[i][origin] for origin in origins] for i in kept]
        bag = {"members": [self.options[i] for i in kept], "weights": weights if len(kept) > 1 else None}
        return {**super().settings_for(origins, shares), **(bag if len(self.members) > 1 else {})}

    def _adopted(self, trained: Network, origins: Sequence[int | None]) -> dict[str, Tensor]:
        assert isinstance(trained, HTDemucs)
        kept = nn.ModuleList(trained.members[index] for index in trained._needed(origins))
        return self._with_heads(kept.state_dict(prefix="members."), trained.sources, origins)

    def scale_heads(self, shares: Sequence[float]) -> None:
        self._scale_blocks(self.source_axes(), shares)
