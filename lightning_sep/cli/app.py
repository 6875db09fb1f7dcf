"""The `lightning-sep` command line: arguments, help and error reporting."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from lightning_sep import __version__
from lightning_sep.cli import data
from lightning_sep.cli.messages import plain_warnings, report
from lightning_sep.errors import Interrupted, LightningSepError
from lightning_sep.models import MODELS

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(data.app, name="data")

_MODEL_HELP = (
    "A name from `list`, a model file, a run directory, a checkpoint (ours, Demucs's or a RoFormer's), "
    "hf:OWNER/REPO[/FILE][@REVISION] or wandb:ENTITY/PROJECT/NAME:ALIAS."
)
Settings = Annotated[list[str] | None, Argument(metavar="[KEY=VALUE...]", show_default=False)]
Multirun = Annotated[bool, Option("--multirun", "-m", help="Sweep over values such as seed=0,1,2.")]
ShowConfig = Annotated[bool, Option("--show-config", help="Print all settings and stop.")]
Device = Annotated[str, Option(help="cpu, cuda or cuda:N; auto takes a GPU if there is one.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Multichannel audio source separation: train, separate and score."""


@app.command()
def demo(out: Annotated[Path, Option(help="Where the demo writes everything.")] = Path("demo")) -> None:
    """Separate a real song, fine-tune to its four stems, and write a report."""
    from lightning_sep.cli.demo import run_demo

    run_demo(out)


@app.command()
def train(settings: Settings = None, multirun: Multirun = False, show_config: ShowConfig = False) -> None:
    """Train an experiment, or resume the run in run_dir.

    \b
    lightning-sep train experiment=nugraha_music_small data.root=ROOT run_dir=DIR
    More settings: trainer.max_steps=N (per stage), seed=N, spatial=mask,
    'data.sources=[vocals,accompaniment]', trainer.devices=N, logger=wandb,
    launcher=slurm, ...
    """
    from lightning_sep.cli.train import start_training

    start_training(None, settings or [], multirun, show_config)


@app.command()
def finetune(
    model: Annotated[str, Argument(help=_MODEL_HELP, show_default=False)],
    settings: Settings = None,
    multirun: Multirun = False,
    show_config: ShowConfig = False,
) -> None:
    """Train a model further, on other data or for other sources.

    \b
    lightning-sep finetune MODEL data.root=ROOT run_dir=DIR
    Takes train's settings, and:
      'model.heads={lead:vocals,rhythm:[drums,bass]}'  where each head starts
      'optimizer.freeze=[encoder]', optimizer.rates.output=1e-3  for parts
      optimizer.lora=8, model.activation_checkpointing=true  for less memory
    """
    from lightning_sep.cli.train import start_training

    start_training(model, settings or [], multirun, show_config)


@app.command()
def separate(
    inputs: Annotated[list[str], Argument(metavar="INPUT... [KEY=VALUE...]", show_default=False)],
    model: Annotated[str | None, Option(help=_MODEL_HELP)] = None,
    estimates: Annotated[
        Path | None, Option(help="Instead of a model, filter another tool's stems: <input name>/<source>.<ext>.")
    ] = None,
    out: Annotated[Path, Option(help="Stems go to OUT/<input name>/<source>.wav.")] = Path("separated"),
    overwrite: Annotated[bool, Option("--overwrite", help="Replace stems that already exist.")] = False,
    split: Annotated[str | None, Option(help="Take INPUT as a corpus, and separate this split, or all.")] = None,
    kaldi: Annotated[
        bool, Option("--kaldi", help="Write only the speech, in mono, as Kaldi's recipe expects.")
    ] = False,
    kind: Annotated[str, Option("--format", help="float, pcm16 or pcm24 WAV, or flac.")] = "float",
    block_seconds: Annotated[
        float | None, Option(min=0, help="Separate this much at a time; 0 for all. Default: up to 60.")
    ] = None,
    device: Device = "auto",
) -> None:
    """Separate audio files, sets of NAME.CH1.wav and on, folders or corpora into stems.

    Settings such as spatial=mask, spatial.spatial_updates=8 or refiners=0 change the chain.
    """
    from lightning_sep.cli.separate import separate_files

    if not separate_files(inputs, model, out, overwrite, device, split, kaldi, kind, block_seconds, estimates):
        raise typer.Exit(1)


@app.command()
def evaluate(
    references: Annotated[Path, Option(help="A corpus with the true stems.")],
    out: Annotated[Path, Option(help="Where the scores go.")],
    settings: Settings = None,
    model: Annotated[str | None, Option(help=_MODEL_HELP)] = None,
    estimates: Annotated[Path | None, Option(help="A folder of <track>/<source>.<ext>, instead of a model.")] = None,
    anchor: Annotated[
        str | None,
        Option(help="mixture, unprocessed, delay_and_sum, or oracle_ and one of binary, ratio, wiener and spectra."),
    ] = None,
    split: Annotated[str | None, Option(help="train, valid or test. Default: test, or the only split.")] = None,
    protocol: Annotated[str, Option(help="v4 (1 s windows), v3 (whole track) or sisec2016.")] = "v4",
    window: Annotated[float | None, Option(help="Seconds, in place of the protocol's.")] = None,
    hop: Annotated[float | None, Option(help="Seconds between windows.")] = None,
    round_references: Annotated[
        bool, Option("--round-references", help="To 16 bits; for MP3, Ogg or AAC stems.")
    ] = False,
    metrics: Annotated[str, Option(help="Also wer, stoi and pesq. sdr alone is much the fastest.")] = "sdr,isr,sir,sar",
    recognizer: Annotated[str, Option(help="For wer: a Whisper model's name or folder.")] = "openai/whisper-small",
    channel: Annotated[int | None, Option(min=1, help="Score the images at this microphone only.")] = None,
    steps: Annotated[bool, Option("--steps", help="Also score after each spatial update and refiner.")] = False,
    museval: Annotated[bool, Option("--museval", help="Score with museval itself. Needs FFmpeg.")] = False,
    examples: Annotated[int, Option(min=0, help="Tracks to listen to in the report.")] = 3,
    name: Annotated[str | None, Option(help="The system's name in tables.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the results in OUT.")] = False,
    device: Device = "auto",
) -> None:
    """Score a model, a folder of estimates or an anchor, and write a report.

    Run it again to continue after an interruption. Settings such as spatial=mask, spatial.spatial_updates=8 or
    refiners=0 change a model's chain; 'data.sources=[vocals,accompaniment]' groups the stems.
    """
    from lightning_sep.cli.evaluate import choose_system, run_evaluation
    from lightning_sep.cli.model import choose_device
    from lightning_sep.evaluation.evaluate import Evaluation
    from lightning_sep.metrics.protocol import get_protocol

    device = choose_device(device)
    system, grouping, chime = choose_system(model, estimates, anchor, settings or [], device)
    evaluation = Evaluation(
        system,
        references,
        out,
        split=split,
        protocol=get_protocol(protocol, window, hop, round_references),
        metrics=[metric.strip() for metric in metrics.lower().split(",")],
        sources=grouping,
        steps=steps,
        use_museval=museval,
        example_count=examples,
        name=name,
        chime=chime,
        channel=channel,
        recognizer=recognizer,
        device=device,
    )
    if not run_evaluation(evaluation, overwrite):
        raise typer.Exit(1)


@app.command()
def compare(
    results: Annotated[list[Path], Argument(help="Folders that evaluate wrote.", show_default=False)],
    out: Annotated[Path, Option(help="Where the comparison goes.")],
) -> None:
    """Put results side by side, with intervals and significance tests."""
    from lightning_sep.cli.evaluate import run_comparison

    run_comparison(results, out)


@app.command("list")
def list_choices() -> None:
    """List the models, experiments, spatial stages, refiners and hardware presets."""
    from lightning_sep.overrides import choices, summary

    print("Models (--model NAME)")
    for name, purpose in MODELS.items():
        print(f"  {name:23}{purpose}")
    for group, title in (
        ("experiment", "Experiments"),
        ("spatial", "Spatial stages"),
        ("refiner", "Refiners"),
        ("trainer", "Hardware"),
    ):
        print(f"{title} ({group}=NAME)")
        for name in choices(group):
            print(f"  {name:23}{summary(group, name)}")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. LIGHTNING_SEP_DEBUG=1 shows the traceback behind a one-line error."""
    try:
        with plain_warnings():
            app(arguments, prog_name="lightning-sep")
    except Interrupted as stop:
        report("stopped", stop)
        sys.exit(128 + stop.signal)
    except (LightningSepError, OSError) as error:
        if os.environ.get("LIGHTNING_SEP_DEBUG"):
            raise
        report("error", error)
        sys.exit(1)
