"""From MODEL and `key=value` settings, as `lightning-sep evaluate` takes them, to an evaluation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_sep.data.grouping import Grouping
from lightning_sep.data.opening import READING
from lightning_sep.devices import choose_device, describe_device
from lightning_sep.errors import LightningSepError, unknown, warn
from lightning_sep.evaluation.evaluate import Evaluation
from lightning_sep.evaluation.results import Results
from lightning_sep.evaluation.systems import Anchor, DelayAndSum, Estimates, Model, OracleSpectra, System
from lightning_sep.inference.opening import introduce, open_model, spatial_settings
from lightning_sep.overrides import data_settings, parse
from lightning_sep.progress import tell
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.storage.model_file import FILE_NAME
from lightning_sep.spatial import FrontEnd

AnyModel = str | Path | Separator | None


def choose_system(
    model: AnyModel, estimates: str | Path | None, anchor: str | None, settings: Sequence[str], device: str
) -> tuple[System, Grouping, dict[str, Any] | None]:
    """The system, the grouping of stems given as `data.sources=...`, and the `data.chime` settings."""
    if [model, estimates, anchor].count(None) != 2:
        raise LightningSepError("give exactly one of --model, --estimates and --anchor")
    data, settings = data_settings(settings, "sources", "chime", *READING)
    system: System
    if model is not None:
        path = Path("model" if isinstance(model, Separator) else model).absolute()
        name = " ".join([path.parent.name if path.name == FILE_NAME else path.name, *settings])
        system = Model(open_model(model, settings, device), name)
        introduce(system.separator)
    elif anchor == DelayAndSum.name:
        system = DelayAndSum(FrontEnd(**{key.removeprefix("front_end."): v for key, v in parse(settings).items()}))
    elif anchor == OracleSpectra.name:
        system = OracleSpectra(spatial_settings({"name": "em"}, parse(settings)))
    else:
        for key in parse(settings):
            raise unknown("setting without --model", key, ["data.sources", "data.chime"])
        system = Estimates(Path(estimates)) if estimates else Anchor(str(anchor))
    if model is None:
        tell(describe_device("cpu"))
    return system, data.get("sources"), data.get("chime")


def prepare_evaluation(
    references: Any,
    out: str | Path,
    model: AnyModel = None,
    *,
    estimates: str | Path | None = None,
    anchor: str | None = None,
    settings: Sequence[str] = (),
    device: str = "auto",
    **options: Any,
) -> Evaluation:
    """One of `model`, `estimates` and `anchor` is scored. `options` are `Evaluation`'s."""
    system, sources, chime = choose_system(model, estimates, anchor, settings, device := choose_device(device))
    data = data_settings(settings, "sources", "chime", *READING)[0]
    reading = {key: data[key] for key in READING if key in data}
    return Evaluation(system, references, out, sources=sources, chime=chime, device=device, reading=reading, **options)


def evaluate(references: Any, out: str | Path, model: AnyModel = None, overwrite: bool = False, **more: Any) -> Results:
    """`lightning-sep evaluate` without the report; see `prepare_evaluation`. A track that fails gets a warning."""
    evaluation = prepare_evaluation(references, out, model, **more)
    for name, error in evaluation.run(overwrite).items():
        warn(f"{name}: was not scored ({error})")
    return evaluation.results
