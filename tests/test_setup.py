"""What scripts/setup asks of pip on other machines. scripts/checks/install shows that pip can give it."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("machine", "extras", "asked"),
    [
        ("Linux x86_64", [], ".[demucs]"),
        ("Darwin arm64", ["tensorboard"], ".[demucs,tensorboard]"),
        ("Linux aarch64", [], "."),
        ("Linux aarch64", ["tensorboard"], ".[tensorboard]"),
        ("Linux aarch64", ["demucs"], ".[demucs]"),
    ],
)
def test_demucs_is_left_out_only_where_it_has_no_wheels(tmp_path, machine, extras, asked):
    for folder in ("scripts", ".venv/bin"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("scripts/setup", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    for name, line in {"uname": f"echo {machine}", "pip": "", "python": '[ "$1" = -c ] || echo "$@"'}.items():
        (program := tmp_path / ".venv/bin" / name).write_text(f"#!/bin/sh\n{line}\n")
        program.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path / '.venv/bin'}:{os.environ['PATH']}"}
    first, again = (
        subprocess.run(
            [tmp_path / "scripts/setup", *extras], env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    assert first.stdout.split()[-2:] == ["--editable", asked]
    assert ("without Demucs" in first.stderr) == ("demucs" not in asked)
    assert again.stdout + again.stderr == ""
