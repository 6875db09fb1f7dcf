"""`lightning-sep evaluate` and `lightning-sep compare`"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning_sep.cli.messages import report
from lightning_sep.cli.model import open_model
from lightning_sep.data.grouping import Grouping
from lightning_sep.errors import LightningSepError, unknown
from lightning_sep.evaluation.evaluate import Evaluation
from lightning_sep.evaluation.results import Results
from lightning_sep.evaluation.systems import Anchor, Estimates, Model, System
from lightning_sep.overrides import parse
from lightning_sep.reporting.reports import REPORT, report_comparison, report_evaluation
from lightning_sep.separation.model_file import FILE_NAME
from lightning_sep.settings import check_value


def choose_system(
    model: str | None, estimates: Path | None, anchor: str | None, settings: Sequence[str], device: str
) -> tuple[System, Grouping]:
    """The system, and the grouping of stems given as `data.sources=...`."""
    if [model, estimates, anchor].count(None) != 2:
        raise LightningSepError("give exactly one of --model, --estimates and --anchor")
    grouping = check_value("data.sources", parse(settings).get("data.sources"), list[str] | dict[str, Any] | None)
    settings = [text for text in settings if not text.lstrip("+").startswith("data.sources=")]
    if model is not None:
        path = Path(model).absolute()
        name = " ".join([path.parent.name if path.name == FILE_NAME else path.name, *settings])
        return Model(open_model(model, settings, device), name), grouping
    for key in parse(settings):
        raise unknown("setting without --model", key, ["data.sources"])
    return Estimates(estimates) if estimates else Anchor(str(anchor)), grouping


def run_evaluation(evaluation: Evaluation, overwrite: bool) -> bool:
    """Returns whether every track was scored."""
    failures = evaluation.run(overwrite)
    for name, error in failures.items():
        report("error", error if name in str(error) else f"{name}: {error}")
    if evaluation.results.tracks:
        for table in report_evaluation(evaluation.results):
            table.print()
        print(f"Report: {evaluation.results.folder / REPORT}")
    return not failures


def run_comparison(folders: Sequence[Path], out: Path) -> None:
    for table in report_comparison([Results.load(folder) for folder in folders], out):
        table.print()
    print(f"Report: {out / REPORT}")
