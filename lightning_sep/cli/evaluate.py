"""`lightning-sep evaluate` and `lightning-sep compare`"""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_sep import plugins
from lightning_sep.cli.messages import plain_warnings, report
from lightning_sep.cli.model import introduce, open_model, spatial_settings
from lightning_sep.data.grouping import Grouping
from lightning_sep.data.opening import READING
from lightning_sep.devices import describe_device, device_of, sharing_cores
from lightning_sep.errors import LightningSepError, unknown, warn
from lightning_sep.evaluation.evaluate import Evaluation
from lightning_sep.evaluation.results import Results
from lightning_sep.evaluation.systems import Anchor, DelayAndSum, Estimates, Model, OracleSpectra, System
from lightning_sep.overrides import data_settings, parse
from lightning_sep.ranks import Ranks
from lightning_sep.reporting.reports import REPORT, report_comparison, report_evaluation
from lightning_sep.separation.storage.model_file import FILE_NAME
from lightning_sep.spatial.array.front_end import FrontEnd


def choose_system(
    model: str | None, estimates: Path | None, anchor: str | None, settings: Sequence[str], device: str
) -> tuple[System, Grouping, dict[str, Any] | None]:
    """The system, the grouping of stems given as `data.sources=...`, and the `data.chime` settings."""
    if [model, estimates, anchor].count(None) != 2:
        raise LightningSepError("give exactly one of --model, --estimates and --anchor")
    data, settings = data_settings(settings, "sources", "chime", *READING)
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
    return system, data.get("sources"), data.get("chime")


@dataclass(frozen=True)
class Request:
    """What each rank of `evaluate` does. `system` is for `choose_system`, and `options` for `Evaluation`."""

    system: dict[str, Any]
    options: dict[str, Any]
    device: str
    overwrite: bool
    imports: list[str]

    def _prepare(self, ranks: Ranks) -> Evaluation:
        plugins.load(self.imports)
        device = device_of(ranks, self.device)
        system, sources, chime = choose_system(**self.system, device=device)
        data = data_settings(self.system["settings"], "sources", "chime", *READING)[0]
        reading = {key: data[key] for key in READING if key in data}
        return Evaluation(system, sources=sources, chime=chime, device=device, reading=reading, **self.options)

    def __call__(self, ranks: Ranks) -> bool:
        with plain_warnings(), sharing_cores(ranks):
            if len(set(ranks.gather(self.options["out"].resolve()))) > 1:  # each task has an evaluation of its own
                ranks = Ranks(local=ranks.local)
            with warnings.catch_warnings(action="ignore") if ranks.rank else nullcontext():
                evaluation = ranks.together(lambda: self._prepare(ranks))
            return run_evaluation(evaluation, self.overwrite, ranks)


def run_evaluation(evaluation: Evaluation, overwrite: bool, ranks: Ranks | None = None) -> bool:
    """Returns whether every track was scored. The first rank reports, and answers for all."""
    failures = evaluation.run(overwrite, ranks)
    if ranks and ranks.rank:
        return True
    for name, error in failures.items():
        report("error", error, None if name in str(error) else name)
    if evaluation.results.tracks:
        for table in report_evaluation(evaluation.results):
            table.print()
        if hint := evaluation.order_hint():
            warn(hint)
        print(f"Report: {evaluation.results.folder / REPORT}")
    return not failures


def run_comparison(folders: Sequence[Path], out: Path) -> None:
    for table in report_comparison([Results.load(folder) for folder in folders], out):
        table.print()
    print(f"Report: {out / REPORT}")
