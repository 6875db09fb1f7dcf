"""The models that are known by name. This imports nothing heavy, so that `list` is quick."""

from pathlib import Path

PRETRAINED = {
    "singing": "Vocals and accompaniment; pretrained",
    "speech": "Speech and noise, from any number of microphones; pretrained",
}
UNTRAINED = {
    "baem": "Speech and noise by Thiemann and Vincent's fast EM; fitted to each recording",
    "ssem": "The same by FASST's full EM, which is much slower",
}
MODELS = PRETRAINED | UNTRAINED


def shipped(name: str) -> Path | None:
    """The file of a pretrained model, if this is the name of one."""
    return Path(__file__).with_name(f"{name}.safetensors") if name in PRETRAINED else None
