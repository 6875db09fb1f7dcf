"""The LightningModule that every system's loss plugs into."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from lightning_sep.audio.stft import power
from lightning_sep.data.augmentation import AGAINST_GEOMETRY
from lightning_sep.data.datasets import Batch, unpadded
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.metrics.permutation import best_order, reordered
from lightning_sep.networks import Network, arrays
from lightning_sep.networks.adapters import add_adapters
from lightning_sep.networks.base import evaluating
from lightning_sep.networks.features import mixture_spectrum
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.chain_pass import ChainPass
from lightning_sep.separation.parts import indices_of
from lightning_sep.separation.storage import model_file
from lightning_sep.settings import Registry
from lightning_sep.spatial.mask import ratio_mask
from lightning_sep.training.cluster import gather
from lightning_sep.training.internals import ChoosingModule
from lightning_sep.training.modules.batches import Passed, alike, context_of, is_long, validate, with_context
from lightning_sep.training.modules.step_losses import StepLosses
from lightning_sep.training.optimization.optimizers import build_optimizer
from lightning_sep.training.optimization.parameters import parameter_groups
from lightning_sep.training.signals import Signals

_DEFAULT_OPTIMIZER = {"name": "adam", "lr": 1e-3}
Kind = TypeVar("Kind", bound=Network)


class SeparationModule(ChoosingModule):
    """Trains one network of a chain and leaves the others as they are. Subclasses give `loss`.

    Args:
        separator: the chain, or its description, which is what `load_from_checkpoint` passes.
        part: the index in `separator.networks` of the network to train.
        optimizer: see `build_optimizer`; its `freeze` and `rates` name parts as `parameters` explains.
            With `lora`, a rank, the network learns through `add_adapters`.
        permute: if a subclass takes it: all sources, or those named, go to the outputs in the order that fits best.

    A subclass's constructor is decorated with `settings.checked` and has the first three arguments beside its own.
    """

    settings: dict[str, Any]
    takes_groups = False  # whether the cost is on the sources, and so allows a chain with `outputs`
    permute: bool | list[str] = False  # all sources or those named go to the outputs in the order that fits best
    needs_images = False  # whether the cost needs the sources in as many channels as the mixture
    statistics_frames = 100_000
    steps_needed: int | None = None  # for a network that `fit_statistics` trains completely

    def __init__(
        self, separator: Separator | Mapping[str, Any], part: int = -1, optimizer: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.separator = separator if isinstance(separator, Separator) else Separator.from_description(separator)
        networks = self.separator.networks
        if not -len(networks) <= part < len(networks):
            raise LightningSepError(f"part={part}: the chain has {len(networks)} networks")
        if self.separator.outputs and not self.takes_groups:
            raise LightningSepError(
                f"{type(self).__name__} needs a target for every head; for grouped ones use module=end_to_end"
            )
        self.part = part % len(networks)
        self.optimizer_settings: dict[str, Any] = dict(optimizer or _DEFAULT_OPTIMIZER)
        self._validation_losses: list[float] = []  # one per item
        self.step_losses, self.signals = StepLosses(), Signals()  # a run puts its own signals here
        self.separator.requires_grad_(False)
        for group in parameter_groups(self.separator, self.part, self.optimizer_settings):
            for parameter in group["params"]:
                parameter.requires_grad_(True)
        if rank := self.optimizer_settings.get("lora"):
            add_adapters(self.network, rank)
        self.train()

    @property
    def network(self) -> Network:
        """The network being trained."""
        return self.separator.networks[self.part]

    @property
    def movable(self) -> list[int]:
        """The indices of the sources that `permute` lets change places."""
        return indices_of(self.permute, self.separator.sources)

    def require(self, kind: type[Kind]) -> Kind:
        """The network being trained, which must be of this kind."""
        if not isinstance(self.network, kind):
            raise LightningSepError(
                f"{type(self).__name__} trains a {kind.__name__}, not a {type(self.network).__name__}; "
                "module=end_to_end trains any network"
            )
        return self.network

    def chain_pass(self, batch: Batch) -> ChainPass:
        """The batch's mixture on its way through the chain. In validation, `SeparationScores` uses the same."""
        if isinstance(batch, Passed):
            return batch.passed
        return ChainPass.of(self.separator, batch["mixture"], context_of(self.separator, batch))

    def utterances(self, batch: Batch) -> Iterator[Batch]:
        """Each utterance of a padded batch as a batch of one, after any noise that was heard before it."""
        return (with_context(self.separator, each) for each in unpadded(batch))

    def spectra(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The mixture and the sources' images, complex, changed alike by the front stages."""
        passed, images = self.chain_pass(batch), self.separator.stft(batch["sources"])
        changed = passed.alignment and images.shape[2] == batch["mixture"].shape[1]
        return passed.mixture, passed.alignment.apply(images) if passed.alignment and changed else images

    @torch.no_grad()
    def input_spectra(self, mixture: Tensor, passed: ChainPass | None = None) -> Tensor:
        """The powers that the network gets: the mixture's, (batch, 1, frequency, frame), or each source's so far."""
        if self.part == 0:
            return mixture_spectrum(self.separator.heard(mixture))
        return (passed or ChainPass(self.separator, mixture)).refiner_input(self.part)

    def spaced(self, total: int, limit: int | None) -> Tensor:
        """Evenly spaced indices below `total`: at most `limit` in training, and all of them otherwise."""
        count = min(total, limit or total) if self.training else total
        return (2 * torch.arange(count, device=self.device) + 1) * total // (2 * count)

    def _groups(self) -> list[dict[str, Any]]:
        groups = parameter_groups(self.separator, self.part, self.optimizer_settings)
        groups = [{**group, "params": [each for each in group["params"] if each.requires_grad]} for group in groups]
        return [group for group in groups if group["params"]]

    def loss(self, batch: Batch) -> Tensor:
        """The cost of a batch, without regularisation. `self.training` tells training from validation."""
        raise NotImplementedError

    def padded_loss(self, batch: Batch) -> Tensor:
        """The cost of utterances of several `lengths`: each alone, weighted by its length, so no padding is seen."""
        losses = torch.stack([self.loss(utterance) for utterance in self.utterances(batch)])
        return (losses * batch["lengths"]).sum() / batch["lengths"].sum()

    @torch.no_grad()
    def in_best_order(self, batch: Batch) -> Batch:
        """The batch with its sources matched to the network's masks, which takes one more pass through it."""
        passed = self.chain_pass(batch)
        masks = ratio_mask(passed.after(self.part).psd)
        estimates = masks * power(passed.mixture).mean(dim=1, keepdim=True).sqrt()
        targets = power(self.separator.stft(batch["sources"])).mean(dim=2).sqrt()
        ordered = {**batch, "sources": reordered(batch["sources"], best_order(targets, estimates, among=self.movable))}
        return Passed(ordered, passed) if isinstance(batch, Passed) else ordered

    def _fit_for_cost(self, batch: Batch) -> Batch:
        """If the cost needs images and the sources are known at one microphone, it learns from that one alone."""
        if not self.needs_images or batch["sources"].shape[2] == batch["mixture"].shape[1]:
            return batch
        heard = [key for key in ("mixture", "context") if batch.get(key) is not None]
        return {**batch, **{key: alike(self.separator, batch[key], batch["sources"])[0] for key in heard}}

    def _loss_of(self, batch: Batch) -> Tensor:
        batch = self._fit_for_cost(batch)
        batch = self.in_best_order(batch) if self.permute else batch
        return self.padded_loss(batch) if "lengths" in batch else self.loss(batch)

    def penalty(self) -> Tensor | float:
        """Regularisation, added to the training loss only."""
        return 0.0

    def needs_statistics(self) -> bool:
        """Whether `fit_statistics` has to run before training."""
        return self.network.needs_statistics()

    def fit_statistics(self, batches: Iterable[Batch]) -> None:
        """Set the network's buffers from training batches."""
        passes = map(self.chain_pass, self.up_to_statistics_frames(batches))
        pairs = ((self.input_spectra(p.mixture, p), p.context_for(self.network).heard(p.mixture)) for p in passes)
        self.network.fit_statistics(pairs)

    def up_to_statistics_frames(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The first batches, with padded ones taken apart."""
        seen = 0
        for batch in map(self._fit_for_cost, batches):
            for part in self.utterances(batch) if "lengths" in batch else [batch]:
                yield part
                seen += len(part["mixture"]) * (1 + math.ceil(part["mixture"].shape[-1] / self.separator.stft.hop))
                if seen >= self.statistics_frames:
                    return

    def forward(self, waveform: Tensor) -> Tensor:
        """(batch, channel, sample) -> (batch, source, channel, sample)"""
        return self.separator(waveform)

    def train(self, mode: bool = True) -> Self:
        """The other networks never use dropout: this one must learn from what they give when separating."""
        super().train(mode)
        for network in self.separator.networks:
            if network is not self.network:
                network.eval()
        return self

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        for name in ("sources", "sample_rate"):
            own = getattr(self.separator, name)
            if getattr(data, name, own) != own:
                raise LightningSepError(f"the model has {name}={own} but the data has {getattr(data, name)}")
        if getattr(data, "reference", None) not in (None, own := self.separator.microphone):
            raise LightningSepError(f"the model has reference={own} but the data has {getattr(data, 'reference', 1)}")
        indices_of(self.permute, self.separator.sources)

    def on_train_start(self) -> None:
        data: Any = getattr(self.trainer, "datamodule", None)
        names = {track.name for track in getattr(data, "heard_tracks", getattr(data, "train_tracks", []))}
        provenance = self.separator.provenance
        provenance["training_tracks"] = sorted(names.union(provenance.get("training_tracks", [])))
        if hasattr(data, "audio_digests"):
            heard = {*data.audio_digests()["training"].values(), *str(provenance.get("training_audio", "")).split()}
            provenance["training_audio"] = " ".join(sorted(heard))
        if self.permute or (self.separator.is_unordered and self.part == 0):  # a refiner fixes no order
            self.separator.unordered = self.permute
        if (channels := getattr(data, "channels", None)) and channels == arrays.channels_of(self.network):
            self.separator.channels = channels
        if getattr(data, "reference", None) or self.separator.passes_one_channel:
            self.separator.reference = self.separator.microphone
        spoiling = data.augmentation.in_use(*AGAINST_GEOMETRY) if hasattr(data, "augmentation") else []
        if spoiling and self.separator.hears_array:
            warn(f"the network hears the whole array, whose geometry {', '.join(spoiling)} will not keep; set to 0")
        if not self.needs_statistics():
            return
        # One rank fits and the others copy: eigenvectors computed apart could differ by more than rounding.
        first = self._fit_on_training_data if self.trainer.is_global_zero else None
        self.signals.wait_for(first, "stopped before the first step")
        if self.trainer.world_size > 1:
            for tensor in self.network.state_dict().values():
                torch.distributed.broadcast(tensor, src=0)

    def _fit_on_training_data(self) -> None:
        """It runs in a thread of its own."""
        data: Any = getattr(self.trainer, "datamodule", None)
        batches = data.statistics_batches() if hasattr(data, "statistics_batches") else self.trainer.train_dataloader

        def until_stopped() -> Iterator[Batch]:
            for batch in batches or []:
                if self.signals.received:
                    raise SystemExit
                yield self.transfer_batch_to_device(batch, self.device, 0)

        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        with evaluating(self):
            self.fit_statistics(until_stopped())

    def stays_on_host(self, batch: Batch) -> bool:
        """A long validation track goes to the device block by block."""
        return type(self).validation_step is SeparationModule.validation_step and is_long(self.separator, batch)

    def on_train_batch_start(self, batch: Batch, batch_index: int) -> None:
        self.step_losses.begin(batch, batch_index)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = self._loss_of(batch)
        self.step_losses.cost(loss)
        return loss + self.penalty()

    def on_before_backward(self, loss: Tensor) -> None:
        self.step_losses.total(loss)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Logs the cost over all batches of the step, on all ranks."""
        self.log("train/loss", torch.tensor(self.step_losses.mean(self.trainer)), prog_bar=True, batch_size=1)
        self.step_losses.clear()

    def on_validation_epoch_start(self) -> None:
        self._validation_losses = []

    def validation_step(self, batch: Batch, batch_index: int) -> dict[str, Any] | None:
        """For one track, and if a callback `wants_stems`, it returns `validate`'s under "stems"."""
        if not batch:  # on a rank that has run out of tracks
            return None
        if "lengths" in batch or len(batch["mixture"]) > 1:
            loss, stems = float(self._loss_of(batch)), None
        else:
            callbacks = getattr(self.trainer, "callbacks", ())
            wanted = any(getattr(callback, "wants_stems", False) for callback in callbacks)
            loss, stems = validate(self.separator, batch, self._loss_of, wanted)
        self._validation_losses += [loss] * len(batch["mixture"])
        return {"stems": stems}

    def on_validation_epoch_end(self) -> None:
        losses = [loss for part in gather(self.trainer, self._validation_losses) for loss in part]
        # Every rank has the same value, which the maximum leaves exact.
        self.log("val/loss", math.fsum(losses) / len(losses), prog_bar=True, sync_dist=True, reduce_fx="max")

    def test_step(self, batch: Batch, batch_index: int) -> None:
        """Nothing of its own: `SeparationScores` does the testing."""

    def configure_optimizers(self) -> OptimizerLRScheduler:
        own = [parameter for name, parameter in self.named_parameters() if not name.startswith("separator.")]
        optimizer, schedule = build_optimizer(
            [*self._groups(), *([{"params": own}] if own else [])],
            self.optimizer_settings,
            lambda: self.trainer.estimated_stepping_batches,
            fused=self.device.type == "cpu" and self.trainer.precision == "32-true",
            epoch=lambda: self.trainer.current_epoch,
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint[model_file.KEY] = model_file.header(self.separator)
        # Plain data, so that the file loads with weights_only=True.
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {**self.settings, "separator": saved["chain"]}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint[model_file.KEY]
        model_file.check_version("checkpoint", saved.get("format_version"), model_file.FORMAT_VERSION)
        self.separator.provenance = dict(saved["provenance"])


MODULES: Registry[SeparationModule] = Registry("module", extensible=True)
