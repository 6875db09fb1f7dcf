"""Scores as tables, for the terminal, CSV and the report alike."""

import csv
import io
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from lightning_sep.evaluation.results import IMPROVEMENTS, Results
from lightning_sep.files import write_text
from lightning_sep.metrics import statistics

Cell = str | int | float
_LABELS = {
    "track_sdr": "track SDR",
    "si_sdr": "SI-SDR",
    "track_sdr_improvement": "SDRi",
    "si_sdr_improvement": "SI-SDRi",
}


def label(metric: str) -> str:
    return _LABELS.get(metric, metric.upper())


def shown(cell: Cell) -> str:
    if isinstance(cell, float):
        return "undefined" if np.isnan(cell) else "infinite" if cell == np.inf else f"{cell:.2f}"
    return str(cell)


@dataclass
class Table:
    """`method` names the variant and aggregation of the scores. The first `labels` columns are text."""

    title: str
    method: str
    columns: list[str]
    rows: list[list[Cell]]
    labels: int = 1

    def print(self) -> None:
        console = Console(highlight=False)
        if not console.is_terminal:
            console.width = 200  # a log file is better with long lines than with folded cells
        table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False)
        for index, column in enumerate(self.columns):
            table.add_column(Text(column), justify="left" if index < self.labels else "right", overflow="fold")
        for row in self.rows:
            table.add_row(*(Text(shown(cell)) for cell in row))
        console.print(Text(self.title, style="bold"), Text(self.method, style="dim"), table, sep="\n")

    def write_csv(self, path: Path) -> None:
        write_text(path, self.as_csv())

    def as_csv(self) -> str:
        """Text is quoted, and gets an apostrophe if a spreadsheet would run it as a formula. Undefined is empty."""

        def written(cell: Cell) -> Cell | None:
            if isinstance(cell, str):
                return f"'{cell}" if len(cell) > 1 and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell
            return None if np.isnan(cell) else round(cell, 5)

        text = io.StringIO()
        rows = [[*map(written, row), self.method] for row in self.rows]
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([[*map(written, self.columns), "method"], *rows])
        return text.getvalue()


def method(results: Results, tracks: int | None = None, whole: bool = True) -> str:
    """How the scores were made, and over how many tracks their median is taken."""
    text = f"{', '.join(map(label, results.metrics))}: {results.protocol}."
    if whole:
        text += " Track SDR, SI-SDR: whole track."
        text += " SDRi, SI-SDRi: those less the mixture's." * (IMPROVEMENTS[0] in results.whole_metrics)
    if channel := results.setup.get("channel"):
        text += f" At microphone {channel} only."
    if results.setup.get("permute"):
        text += " Each track's estimates are in their best order."
    if (kinds := Counter(track.ground_truth for track in results.tracks.values())).keys() - {"stems"}:
        text += f" Ground truth: {'; '.join(f'{kind} for {count}' for kind, count in kinds.items())}."
    if tracks is not None:
        text += f" Median over {tracks} track{'s' * (tracks != 1)}."
    return f"{text} In dB."


def summary_table(results: Results) -> Table:
    metrics = [*results.metrics, *results.whole_metrics]
    rows: list[list[Cell]] = [
        [source, *(float(statistics.median(results.values(metric, source))) for metric in metrics)]
        for source in results.sources
    ]
    title = f"{results.name} on the {results.split} split"
    return Table(title, method(results, len(results.tracks)), ["source", *map(label, metrics)], rows)


def track_table(results: Results) -> Table:
    metrics = [*results.metrics, *results.whole_metrics]
    kinds = ["ground truth"] if any(scores.ground_truth != "stems" for scores in results.tracks.values()) else []
    rows: list[list[Cell]] = [
        [
            track,
            source,
            *[scores.ground_truth][: len(kinds)],
            *(float(results.values(metric, source, [track])[0]) for metric in metrics),
        ]
        for track, scores in results.tracks.items()
        for source in results.sources
    ]
    return Table(
        "Each track", method(results), ["track", "source", *kinds, *map(label, metrics)], rows, labels=2 + len(kinds)
    )


def step_medians(results: Results) -> tuple[list[tuple[int, int]], np.ndarray] | None:
    """The (iteration, update) of each step and its medians over tracks, (step, source, metric), if all have steps."""
    traces = [track.steps for track in results.tracks.values()]
    if not traces or not all(traces):
        return None
    values = [
        [
            [[step["scores"][source][metric] for metric in results.metrics] for source in results.sources]
            for step in trace
        ]
        for trace in traces
    ]
    return [(step["iteration"], step["update"]) for step in traces[0]], statistics.median(np.array(values), axis=0)


def step_table(results: Results, steps: list[tuple[int, int]], medians: np.ndarray) -> Table:
    rows: list[list[Cell]] = [
        [source, *step, *values[index].tolist()]
        for index, source in enumerate(results.sources)
        for step, values in zip(steps, medians, strict=True)
    ]
    columns = ["source", "iteration", "spatial update", *map(label, results.metrics)]
    return Table("Each step of the chain", method(results, len(results.tracks), whole=False), columns, rows)
