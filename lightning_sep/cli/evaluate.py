"""`lightning-sep evaluate` and `lightning-sep compare`"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_sep.cli.messages import report
from lightning_sep.cli.model import data_settings, describe_device, introduce, open_model, spatial_settings
from lightning_sep.data.grouping import Grouping
from lightning_sep.errors import LightningSepError, unknown
from lightning_sep.evaluation.evaluate import Evaluation
from lightning_sep.evaluation.results import Results
from lightning_sep.evaluation.systems import Anchor, DelayAndSum, Estimates, Model, OracleSpectra, System
from lightning_sep.overrides import parse
from lightning_sep.reporting.reports import REPORT, report_comparison, report_evaluation
from lightning_sep.separation.storage.model_file import FILE_NAME
from lightning_sep.settings import check_value
from lightning_sep.spatial.array.front_end import FrontEnd


def choose_system(
    model: str | None, estimates: Path | None, anchor: str | None, settings: Sequence[str], device: str
) -> tuple[System, Grouping, dict[str, Any] | None]:
    """The system, the grouping of stems given as `data.sources=...`, and the `data.chime` settings."""
    if [model, estimates, anchor].count(None) != 2:
        raise LightningSepError("give exactly one of --model, --estimates and --anchor")
    data, settings = data_settings(settings, "sources", "chime")
    grouping = check_value("data.sources", data.get("sources"), list[str] | dict[str, Any] | None)
    system: System
    if model is not None:
        path = Path(model).absolute()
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
        system = Estimates(estimates) if estimates else Anchor(str(anchor))
    if model is None:
        print(describe_device("cpu"), flush=True)
    return system, grouping, data.get("chime")


def run_evaluation(evaluation: Evaluation, overwrite: bool) -> bool:
    """Returns whether every track was scored."""
    failures = evaluation.run(overwrite)
    for name, error in failures.items():
        report("error", error, None if name in str(error) else name)
    if evaluation.results.tracks:
        for table in report_evaluation(evaluation.results):
            table.print()
        print(f"Report: {evaluation.results.folder / REPORT}")
    return not failures


def run_comparison(folders: Sequence[Path], out: Path) -> None:
    for table in report_comparison([Results.load(folder) for folder in folders], out):
        table.print()
    print(f"Report: {out / REPORT}")
