"""Sets roadcore up in .venv, having first checked that this machine has what that needs.

    python3 infra/install.py [--dev] [--cuda]

It uses the standard library alone, and runs on old Pythons too, so that it can say that they are too old.
"""

import argparse
import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
from ctypes.util import find_library
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
CONSTRAINTS = ROOT / "infra" / "constraints.txt"
OLDEST, NEWEST = (3, 11), (3, 14)
TORCH_INDEX = "https://download.pytorch.org/whl/cpu"


class Packages(NamedTuple):
    """A system's command for installing packages, and its name for each thing that may be missing."""

    command: str
    venv: str
    expat: str
    compiler: str
    headers: str


_VERSION = "{}.{}".format(*sys.version_info)
MANAGERS = {
    "apt-get": Packages(
        "{sudo}apt-get update && {sudo}apt-get install -y",
        f"python{_VERSION}-venv",
        "libexpat1",
        "g++",
        f"python{_VERSION}-dev",
    ),
    "dnf": Packages("{sudo}dnf install -y", "python3-pip", "expat", "gcc-c++", f"python{_VERSION}-devel"),
    "zypper": Packages(
        "{sudo}zypper install -y", "python3-pip", "libexpat1", "gcc-c++", f"python{_VERSION.replace('.', '')}-devel"
    ),
    "pacman": Packages("{sudo}pacman -S --needed", "python-pip", "expat", "gcc", "python"),
}
_MEANINGS = {
    "venv": "Python's venv module",
    "expat": "the expat library",
    "compiler": "a C++ compiler, to build scikit-fmm",
    "headers": "Python's headers, to build scikit-fmm",
}
_NEWEST_WITH_WHEELS = (3, 13)
"""scikit-fmm comes ready built only for Windows on Intel and AMD, up to this Python."""
_VISUAL_CPP = (
    "winget install Microsoft.VisualStudio.2022.BuildTools "
    '--override "--passive --add Microsoft.VisualStudio.Workload.VCTools --includeRecommended"'
)


def python_problem() -> "str | None":
    """Say why this Python or this processor will not do."""
    if not OLDEST <= sys.version_info[:2] <= NEWEST:
        versions = "{}.{} to {}.{}".format(*OLDEST, *NEWEST)
        again = r"py -3.11 infra\install.py" if os.name == "nt" else "make demo PYTHON=python3.11"
        return f"roadcore needs Python {versions}, and this is {_VERSION}. Install one, and then run:\n\n  {again}"
    if platform.system() == "Darwin" and platform.machine() != "arm64":
        return (
            "PyTorch has no build for Intel Macs. On Apple Silicon, use an arm64 Python; otherwise, use the container."
        )
    return None


def must_build_fmm(python: Path) -> bool:
    """Tell whether pip will have to compile scikit-fmm for an environment, which may not exist yet."""
    if sysconfig.get_platform() == "win-amd64" and sys.version_info[:2] <= _NEWEST_WITH_WHEELS:
        return False
    if not shutil.which(python):
        return True
    probe = "from importlib.metadata import version; print(version('scikit-fmm'))"
    installed = subprocess.run([python, "-c", probe], capture_output=True, text=True).stdout.strip()
    return f"scikit-fmm=={installed}" != pinned("scikit-fmm")


def pinned(name: str) -> str:
    """Return a library with its version in the constraints file, as pip takes it."""
    found = re.search(rf"^{name}==[^\s;]+", CONSTRAINTS.read_text(encoding="utf-8"), re.MULTILINE)
    return found[0] if found else name


def has_compiler() -> bool:
    """Tell whether there is a C++ compiler. A Mac without its developer tools has only stand-ins for one."""
    if platform.system() == "Darwin":
        return subprocess.run(["xcode-select", "-p"], capture_output=True).returncode == 0
    visual_studio = Path(os.environ.get("PROGRAMFILES(X86)", ""), "Microsoft Visual Studio/Installer/vswhere.exe")
    names = [*os.environ.get("CXX", "").split()[:1], "c++", "g++", "clang++", "cl"]
    return visual_studio.is_file() or any(map(shutil.which, names))


def missing_tools(*, builds: bool) -> "list[str]":
    """Name the fields of `Packages` that this machine lacks. Python for Windows and macOS lacks only a compiler."""
    is_linux = platform.system() == "Linux"
    present = {
        "venv": not is_linux or importlib.util.find_spec("ensurepip"),
        "expat": not is_linux or find_library("expat") or not shutil.which("ldconfig"),
        "compiler": not builds or has_compiler(),
        "headers": not (builds and is_linux) or Path(sysconfig.get_path("include"), "Python.h").is_file(),
    }
    return [name for name, found in present.items() if not found]


def how_to_get(missing: "list[str]") -> str:
    """Say what is missing, and give the one command that installs it."""
    lacks = "This machine lacks:\n" + "".join(f"  - {_MEANINGS[name]}\n" for name in missing)
    command = {"Darwin": "xcode-select --install", "Windows": _VISUAL_CPP}.get(platform.system())
    if command:
        return f"{lacks}Run this, and then try again:\n\n  {command}"
    for manager, packages in MANAGERS.items():
        if shutil.which(manager):
            command = packages.command.format(sudo="sudo " if os.geteuid() else "")
            names = " ".join(getattr(packages, name) for name in missing)
            return f"{lacks}Run this, and then try again:\n\n  {command} {names}"
    return f"{lacks}Install that with your system's package manager, and then try again."


def wants_cpu_build(*, cuda: bool) -> bool:
    """Tell whether torch must be kept from bringing CUDA, which PyPI's build does on Linux alone."""
    if cuda or platform.system() != "Linux":
        return False
    return not shutil.which("nvidia-smi") or bool(subprocess.run(["nvidia-smi", "-L"], capture_output=True).returncode)


def install_cpu_torch(pip: "list[str]", index: str) -> None:
    """Install torch's CPU build from pip's own sources if they have it, and else from PyTorch's index."""
    command = [*pip, "--no-deps", f"{pinned('torch')}+cpu"]
    if subprocess.run(command, capture_output=True).returncode == 0:
        return
    print(f"pip's sources do not have it, so it comes from {index}.", flush=True)
    if subprocess.call([*command, "--index-url", index]):
        sys.exit(
            f"torch's CPU build could not be had from {index}. Check the connection, or name a mirror of it in "
            "TORCH_INDEX. To take PyPI's build, with its 2.7 GB of CUDA libraries, run:\n\n  make install CUDA=1"
        )


def main() -> None:
    """Check the machine, and then install."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dev", action="store_true", help="add the tools for tests and lint")
    parser.add_argument("--cuda", action="store_true", help="take PyPI's torch, with CUDA, though no GPU is found")
    parser.add_argument("--here", action="store_true", help="install a copy into this Python, as a container does")
    asked = parser.parse_args()
    problem = python_problem()
    if problem:
        sys.exit(problem)
    scripts = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")
    python = Path(sys.executable) if asked.here else scripts / ("python.exe" if os.name == "nt" else "python")
    missing = missing_tools(builds=must_build_fmm(python))
    if missing:
        sys.exit(how_to_get(missing))

    if not asked.here and not shutil.which("pip", path=scripts):
        print("Making the environment .venv.", flush=True)
        subprocess.check_call([sys.executable, "-m", "venv", str(scripts.parent)])
    pip = [str(python), "-m", "pip", "install"]
    if wants_cpu_build(cuda=asked.cuda):
        print("No NVIDIA GPU was found, so torch's CPU build is installed (about 200 MB).", flush=True)
        install_cpu_torch(pip, os.environ.get("TORCH_INDEX") or TORCH_INDEX)
    elif platform.system() == "Linux":
        print("torch is installed with its CUDA libraries, which are about 2.7 GB.", flush=True)
    print("Installing roadcore and its other libraries. This takes a few minutes.", flush=True)
    target = [*["--editable"] * (not asked.here), ".[dev]" if asked.dev else "."]
    if subprocess.call([*pip, "--prefer-binary", "--constraint", str(CONSTRAINTS), *target], cwd=ROOT):
        sys.exit(
            "The install did not finish, for the reason that pip gives above. Running it again goes on from there."
        )
    print("roadcore is installed.")


if __name__ == "__main__":
    main()
