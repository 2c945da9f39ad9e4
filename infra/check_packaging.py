"""Installs roadcore as a wheel, from a git URL, and with its lowest allowed libraries, and runs the demo with each.

    python infra/check_packaging.py [wheel] [git] [lowest]

Each gets a new environment that borrows nothing. The git URL is this repository's, so it installs the last commit.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from install import ROOT, TORCH_INDEX, install_cpu_torch, wants_cpu_build
from packaging.requirements import Requirement

WAYS = ("wheel", "git", "lowest")


def lowest_versions() -> list[str]:
    """Pin each dependency to the lower bound that pyproject.toml gives it."""
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    return [f"{need.name}=={bound.version}" for need in needs for bound in need.specifier if bound.operator == ">="]


def check(way: str, folder: Path) -> None:
    """Install in one way into a new environment in a folder, and run the demo there."""
    subprocess.check_call([sys.executable, "-m", "venv", folder / "venv"])
    python = str(folder / "venv" / ("Scripts" if sys.platform == "win32" else "bin") / "python")
    pip = [python, "-m", "pip", "install", "--quiet"]
    if way == "git":
        wanted = [f"git+{ROOT.as_uri()}"]
    else:
        subprocess.check_call([python, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT])
        wanted = [str(next(folder.glob("*.whl")))]
    if way == "lowest":
        wanted += lowest_versions()
    elif wants_cpu_build(cuda=False):
        install_cpu_torch(pip, TORCH_INDEX)
    subprocess.check_call([*pip, *wanted])
    for command in (
        ["demo"],
        ["audit", "demo", "--plots", "8", "--export", "plots.gpkg"],
        ["export", "demo", "--out", "exports"],
    ):
        subprocess.check_call([python, "-m", "flows", *command], cwd=folder)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(WAYS):
        sys.exit(__doc__)
    for name in sys.argv[1:] or WAYS:
        with tempfile.TemporaryDirectory() as scratch:
            check(name, Path(scratch))
        print(f"Installed as {name}, roadcore runs the demo.")
