"""Reading metrics.csv, also while a run appends to it."""

import csv
from dataclasses import dataclass
from pathlib import Path

Row = dict[str, str]


def whole_lines(path: Path) -> list[str]:
    """Without a last one that is being written, or that a kill has cut."""
    try:
        return path.read_bytes().rpartition(b"\n")[0].decode().splitlines()
    except FileNotFoundError:
        return []


@dataclass(frozen=True)
class Log:
    """Lines are split only when asked for, since a long run has tens of thousands."""

    columns: list[str]
    lines: list[str]

    @classmethod
    def read(cls, path: Path) -> "Log":
        lines = whole_lines(path)
        return cls(next(csv.reader(lines[:1]), []), lines[1:])

    def _row(self, line: str) -> Row:
        return {key: cell for key, cell in zip(self.columns, line.split(","), strict=False) if cell}

    @property
    def last(self) -> Row:
        return self._row(self.lines[-1]) if self.lines else {}

    def rows(self, column: str) -> list[Row]:
        """Those that have a value for it, each without its empty cells. Only the header can hold quoted text."""
        if column not in self.columns:
            return []
        index = self.columns.index(column)
        return [self._row(line) for line in self.lines if line.split(",", index + 1)[index]]

    def curve(self, column: str) -> dict[str, list[tuple[int, float]]]:
        """{stage: [(step, value)]}"""
        found: dict[str, list[tuple[int, float]]] = {}
        for row in self.rows(column):
            found.setdefault(row["stage"], []).append((int(row["step"]), float(row[column])))
        return found
