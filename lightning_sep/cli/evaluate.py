"""`lightning-sep evaluate` and `lightning-sep compare`"""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_sep import plugins
from lightning_sep.aliases import forwarding
from lightning_sep.cli.messages import plain_warnings, report
from lightning_sep.devices import device_of, sharing_cores
from lightning_sep.errors import warn
from lightning_sep.evaluation.choosing import prepare_evaluation
from lightning_sep.evaluation.evaluate import Evaluation
from lightning_sep.evaluation.results import Results
from lightning_sep.ranks import Ranks
from lightning_sep.reporting.reports import REPORT, report_comparison, report_evaluation

__getattr__ = forwarding(__name__)


@dataclass(frozen=True)
class Request:
    """What each rank of `evaluate` does. `system` and `options` are for `prepare_evaluation`."""

    system: dict[str, Any]
    options: dict[str, Any]
    device: str
    overwrite: bool
    imports: list[str]

    def _prepare(self, ranks: Ranks) -> Evaluation:
        plugins.load(self.imports)
        return prepare_evaluation(**self.system, **self.options, device=device_of(ranks, self.device))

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
