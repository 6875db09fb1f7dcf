"""The RoFormers of MSST (Music-Source-Separation-Training): weights in a `.ckpt`, settings in a YAML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning_sep.data.grouping import remainder_name
from lightning_sep.errors import LightningSepError
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.storage import model_file, pickles
from lightning_sep.separation.storage.families import FAMILIES, Contents, Family
from lightning_sep.settings import Size, check_value

# Their option: our setting, and their default, which for some differs between (BS-RoFormer, Mel-Band RoFormer).
_OPTIONS: dict[str, tuple[str, Any]] = {
    "dim": ("features", None),
    "depth": ("blocks", None),
    "time_transformer_depth": ("time_depth", 2),
    "freq_transformer_depth": ("band_depth", 2),
    "heads": ("heads", 8),
    "dim_head": ("head_size", 64),
    "attn_dropout": ("attention_dropout", (0.0, 0.1)),
    "ff_dropout": ("dropout", (0.0, 0.1)),
    "skip_connection": ("skip", False),
    "mask_estimator_depth": ("mask_layers", (2, 1)),
    "mlp_expansion_factor": ("mask_expansion", 4),
    "freqs_per_bands": ("band_widths", None),
    "num_bands": ("bands", 60),
    "sample_rate": ("mel_rate", (None, 44100)),
    "stft_n_fft": ("n_fft", 2048),
    "stft_hop_length": ("hop_length", 512),
    "stft_win_length": ("window_size", 2048),
    "stft_normalized": ("normalized_stft", False),
    "zero_dc": ("zero_dc", True),
}
# These choose a kernel, a loss or a way of training, and leave the network's function as it is.
_WITHOUT_EFFECT = ("flash_attn", "sage_attention", "use_torch_checkpoint", "dim_freqs_in", "match_input_audio_length")
_ONLY_IF_OFF = ("linear_transformer_depth", "use_pope", "stft_window_fn")
_WEIGHT_KEYS = ("state", "state_dict", "model_state_dict")


def weights_in(content: Any) -> Mapping[str, Any] | None:
    """The weights of a checkpoint, bare or not, if they are a RoFormer's."""
    if not isinstance(content, dict):
        return None
    state = next((content[key] for key in _WEIGHT_KEYS if isinstance(content.get(key), dict)), content)
    for wrapper in ("module.", "_orig_mod."):  # saved from DataParallel, or from a compiled model
        if all(str(name).startswith(wrapper) for name in state):
            state = {name.removeprefix(wrapper): value for name, value in state.items()}
    return state if any(str(name).startswith(("band_split.", "mask_estimators.")) for name in state) else None


def _estimator(options: dict[str, Any], mel: bool) -> dict[str, Any]:
    for name, value in options.items():
        known = name in (*_OPTIONS, *_WITHOUT_EFFECT, "stereo", "num_stems") or str(name).startswith("multi_stft_")
        if not known and (value or name not in _ONLY_IF_OFF):
            raise LightningSepError(f"the option model.{name}={value} is not supported")
    settings = {
        ours: options.get(theirs, default[mel] if isinstance(default, tuple) else default)
        for theirs, (ours, default) in _OPTIONS.items()
    }
    check_value("model.dim", settings["features"], Size)
    check_value("model.depth", settings["blocks"], Size)
    settings["mask_layers"] = check_value("model.mask_estimator_depth", settings["mask_layers"], Size) - (not mel)
    channels = 1 + check_value("model.stereo", options.get("stereo", False), bool)
    return {"name": "roformer", "kind": "mel_band" if mel else "band_split", "channels": channels, **settings}


def _sources(training: dict[str, Any], stems: int) -> tuple[list[str], int | None]:
    """Their names, and the index of the one that has no head."""
    names, target = (
        check_value("training.instruments", training.get("instruments"), list[str]),
        training.get("target_instrument"),
    )
    if target and target not in names:
        raise LightningSepError(f"training.target_instrument={target} is not among training.instruments")
    if stems == len(names) > 1:
        return names, None
    if stems != 1 or not (target or len(names) == 1):
        raise LightningSepError(f"model.num_stems={stems} does not fit the {len(names)} training.instruments")
    target = target or names[0]
    if len(names) != 2:  # the remainder is then none of the other instruments, but all of them
        names = [target, remainder_name(target.casefold())]
    return names, 1 - names.index(target)


def _read(contents: Contents, config: Path | None) -> Separator:
    path, content = contents.path, contents.settings(config, "a RoFormer")
    state = weights_in(contents.entries()) or {}
    try:
        model, audio, training, inference = (
            check_value(key, content.get(key) or {}, dict[str, Any])
            for key in ("model", "audio", "training", "inference")
        )
        # A file that leaves the bands at their default names no family, but only BS-RoFormer has a final norm.
        mel = "num_bands" in model or not ("freqs_per_bands" in model or "final_norm.gamma" in state)
        estimator = _estimator(model, mel)
        sources, remainder = _sources(training, model.get("num_stems", 1))
        rate = check_value("audio.sample_rate", audio.get("sample_rate", model.get("sample_rate", 44100)), Size)
        estimator |= {
            "segment": check_value("audio.chunk_size", inference.get("chunk_size", audio.get("chunk_size")), Size)
            / rate,
            "overlaps": inference.get("num_overlap", 2),
            "normalize": bool(inference.get("normalize")),
            "remainder": remainder,
        }
    except LightningSepError as error:
        raise LightningSepError(f"{config}: {error}") from None
    weights = pickles.own_tensors(state, path)
    terms = f"the weights of {path.name} are under their publisher's terms, and so is what is tuned from them"
    return model_file.around(estimator, weights, sources, rate, estimator["n_fft"], terms, path)


@FAMILIES.register("roformer")
class RoFormers(Family):
    title, needs_config = "a RoFormer of MSST's", True

    def recognises(self, contents: Contents) -> bool:
        return weights_in(contents.entries(read=False)) is not None

    def read(self, contents: Contents, config: Path | None) -> Separator:
        return _read(contents, config)
