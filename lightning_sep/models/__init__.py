"""The models that are known by name. This imports nothing heavy, so that `list` is quick."""

from pathlib import Path

PRETRAINED = {
    "singing": "Vocals and accompaniment; pretrained",
    "speech": "Speech and noise, from any number of microphones; pretrained",
    "speech_v2": "The same with a refiner trained through the EM, which is better; pretrained",
}
UNTRAINED = {
    "guided": "Each talker of a meeting, given --turns: dereverberated, and told apart by direction",
    "baem": "Speech and noise by Thiemann and Vincent's fast EM; fitted to each recording",
    "ssem": "The same by FASST's full EM, which is much slower",
}
ON_HUB = {  # where, and what
    "htdemucs": ("hf:adefossez/HTDemucs/htdemucs.yaml", "Drums, bass, other and vocals; Demucs's, from the hub"),
    "htdemucs_ft": ("hf:adefossez/HTDemucs-ft/htdemucs_ft.yaml", "The same from a bag of four: better, and slower"),
    "htdemucs_6s": ("hf:adefossez/HTDemucs-6s/htdemucs_6s.yaml", "The same with guitar and piano"),
}
MODELS = PRETRAINED | {name: purpose for name, (_, purpose) in ON_HUB.items()} | UNTRAINED
TERMS = {
    "speech": "credit the sources on the model card of `speech`, and share what is tuned from it alike",
    "speech_v2": "credit the sources on the model card of `speech_v2`, and share what is tuned from it alike",
    "singing": "the weights of `singing` are for research use only, as MIR-1K is, and so is what is tuned from them",
}


def shipped(name: str) -> Path | None:
    """The file of a pretrained model, if this is the name of one."""
    return Path(__file__).with_name(f"{name}.safetensors") if name in PRETRAINED else None
