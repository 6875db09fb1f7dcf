"""`lightning-sep separate`"""

import math
import re
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lightning_sep.aliases import forwarding
from lightning_sep.cli.messages import report
from lightning_sep.inference import files
from lightning_sep.inference.outputs import TEMPLATE
from lightning_sep.progress import tell

__getattr__ = forwarding(__name__)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """So that the unfinished files are removed, as they are on Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def separate_files(
    arguments: Sequence[str],
    model: str | None,
    out: Path,
    overwrite: bool,
    device: str,
    split: str | None = None,
    kaldi: bool = False,
    kind: str = "float",
    block_seconds: float | None = None,
    estimates: Path | None = None,
    two_stems: str | None = None,
    template: str | None = None,
    audio_track: int | None = None,
) -> bool:
    """Returns whether every input was separated. One that fails is reported, and the rest go on."""

    def show(outcome: files.Outcome) -> None:
        if error := outcome.error:
            named = str(outcome.recording) in str(error) or str(error).startswith(str(out))
            report("error", error, None if named else outcome.recording)
            return
        in_folder = not kaldi and template in (None, TEMPLATE)
        scaled = f" ({kind}; one gain for all stems: {20 * math.log10(outcome.gain):.2f} dB)"
        where = outcome.stems[0].parent if in_folder else ", ".join(map(str, outcome.stems))
        tell(f"{outcome.recording} -> {where}{'' if kaldi or kind == 'float' else scaled}")

    settings = [text for text in arguments if re.match(r"\+*[\w.]+=", text) and not Path(text).exists()]
    with _unwinding_on_sigterm():
        outcomes = files.separate_files(
            [text for text in arguments if text not in settings],
            model,
            out,
            settings=settings,
            estimates=estimates,
            overwrite=overwrite,
            device=device,
            split=split,
            kaldi=kaldi,
            kind=kind,
            block_seconds=block_seconds,
            two_stems=two_stems,
            filename=template,
            audio_track=audio_track,
            on_outcome=show,
        )
    return not any(outcome.error for outcome in outcomes)
