"""`separate`"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from lightning_sep.cli.commands.options import MODEL_HELP, BlockSeconds, Device, Imports


def separate(
    inputs: Annotated[list[str], Argument(metavar="INPUT... [KEY=VALUE...]", show_default=False)],
    model: Annotated[str | None, Option(help=MODEL_HELP)] = None,
    estimates: Annotated[
        Path | None, Option(help="Instead of a model, filter another tool's stems: <input name>/<source>.<ext>.")
    ] = None,
    out: Annotated[Path, Option(help="Stems go to OUT/<input name>/<source>.wav.")] = Path("separated"),
    overwrite: Annotated[bool, Option("--overwrite", help="Replace stems that already exist.")] = False,
    split: Annotated[str | None, Option(help="Take INPUT as a corpus, and separate this split, or all.")] = None,
    kaldi: Annotated[
        bool, Option("--kaldi", help="Write only the speech, in mono, as Kaldi's recipe expects.")
    ] = False,
    kind: Annotated[str, Option("--format", help="float, pcm16 or pcm24 WAV, flac or mp3.")] = "float",
    two_stems: Annotated[
        str | None, Option(metavar="SOURCE", help="Write only SOURCE, and no_SOURCE with all the rest.")
    ] = None,
    filename: Annotated[
        str | None,
        Option(
            metavar="TEMPLATE",
            help="Below OUT, with {track}, {trackext}, {stem} and {ext}. Default: {track}/{stem}.{ext}",
        ),
    ] = None,
    audio_track: Annotated[
        int | None, Option(min=1, help="Of a file with several, counted from 1. Default: the one that a player takes.")
    ] = None,
    block_seconds: BlockSeconds = None,
    device: Device = "auto",
    imports: Imports = None,
) -> None:
    """Separate audio files, sets of NAME.CH1.wav and on, folders or corpora into stems.

    Settings such as spatial=mask, spatial.spatial_updates=8 or refiners=0 change the chain.
    """
    from lightning_sep.cli.separate import separate_files

    options = split, kaldi, kind, block_seconds, estimates, two_stems, filename, audio_track
    if not separate_files(inputs, model, out, overwrite, device, *options):
        raise typer.Exit(1)
