"""`train` and `finetune`"""

from typing import Annotated

from typer import Argument

from lightning_sep.cli.commands.options import MODEL_HELP, Imports, Multirun, Settings, ShowConfig


def train(
    settings: Settings = None, multirun: Multirun = False, show_config: ShowConfig = False, imports: Imports = None
) -> None:
    """Train an experiment, or resume the run in run_dir.

    \b
    lightning-sep train experiment=nugraha_music_small data.root=ROOT run_dir=DIR
    More settings: trainer.max_steps=N (per stage), seed=N, spatial=mask,
    'data.sources=[vocals,accompaniment]', trainer.devices=N, logger=wandb,
    launcher=slurm, ...
    """
    from lightning_sep.cli.train import start_training

    start_training(None, settings or [], multirun, show_config, imports or [])


def finetune(
    model: Annotated[str, Argument(help=MODEL_HELP, show_default=False)],
    settings: Settings = None,
    multirun: Multirun = False,
    show_config: ShowConfig = False,
    imports: Imports = None,
) -> None:
    """Train a model further, on other data or for other sources.

    \b
    lightning-sep finetune MODEL data.root=ROOT run_dir=DIR

    lightning-sep finetune MODEL data.unlabelled=FOLDER run_dir=DIR
    Takes train's settings, and:
      'model.heads={lead:vocals,rhythm:[drums,bass]}'  where each head starts
      'optimizer.freeze=[encoder]', optimizer.rates.output=1e-3  for parts
      optimizer.lora=8, model.activation_checkpointing=true  for less memory
    """
    from lightning_sep.cli.train import start_training

    start_training(model, settings or [], multirun, show_config, imports or [])
