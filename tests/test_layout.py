"""The direction of imports, and the paths of earlier releases."""

import ast
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "lightning_sep"
ORDERS = {  # in each folder, a part imports only those before it. The folder's own files come before them all
    "": "audio spatial networks metrics data simulation models separation meetings evaluation reporting training "
    "doctor cli",
    "spatial": "em array fitted",
    "training": "optimization modules callbacks tracking config run launch",
}
RELEASED = [line.split() for line in (ROOT / "tests/formats/v1/names.txt").read_text().splitlines()]


def imports(path):
    """Also those inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", ORDERS)
def test_imports_point_one_way(folder):
    order, prefix = ORDERS[folder].split(), ".".join(filter(None, ["lightning_sep", folder])) + "."
    assert {path.parent.name for path in (PACKAGE / folder).glob("*/__init__.py")} == set(order) - {"doctor"}

    def place(part):
        part = part.removesuffix(".py")
        return order.index(part) if part in order else -1

    wrong = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in (PACKAGE / folder).rglob("*.py")
        if path not in (PACKAGE / folder / "__init__.py", PACKAGE / "__main__.py")  # these gather the parts
        for name in imports(path)
        if name.startswith(prefix)
        and place(name.removeprefix(prefix).split(".")[0]) > place(path.relative_to(PACKAGE / folder).parts[0])
    ]
    assert not wrong


@pytest.mark.parametrize("folder", ["audio", "spatial", "networks", "separation"])
def test_the_chain_knows_nothing_of_lightning_or_hydra(folder):
    used = {name.split(".")[0] for path in (PACKAGE / folder).rglob("*.py") for name in imports(path)}
    assert not used & {"lightning", "hydra", "omegaconf"}


def test_every_released_name_is_at_its_path():
    missing = [
        f"{path}.{name}" for path, *names in RELEASED for name in names if not hasattr(import_module(path), name)
    ]
    assert not missing


def test_an_old_path_is_the_same_module_and_unpickles():
    from lightning_sep.training import costs
    from lightning_sep.training.launch.slurm import Job

    assert costs is import_module("lightning_sep.training.modules.costs")
    assert pickle.loads(b"clightning_sep.training.slurm\nJob\n.") is Job  # as a job in SLURM's queue names it
    with pytest.raises(ImportError):
        from lightning_sep.training.run import nothing  # noqa: F401


def test_an_old_path_works_as_a_programs_first_import():
    code = "from lightning_sep.spatial.em import MultichannelEM; from lightning_sep.training.run import train"
    subprocess.run([sys.executable, "-c", code], check=True)
