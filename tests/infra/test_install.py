import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

from infra import install

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are the steps of an install on Linux")


def tool(folder, name, status=0):
    (folder / name).write_text(f"#!/bin/sh\nexit {status}\n")
    (folder / name).chmod(0o755)


def test_a_machine_with_no_venv_module_and_no_compiler_is_given_one_command_and_nothing_is_installed(tmp_path):
    (tmp_path / "infra").mkdir()
    (tmp_path / "infra/install.py").write_text(Path(install.__file__).read_text())
    tool(tmp_path, "apt-get")
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['ensurepip'] = None")  # as Debian leaves it out
    env = {"PATH": tmp_path, "PYTHONPATH": tmp_path}
    said = subprocess.run([sys.executable, tmp_path / "infra/install.py"], env=env, capture_output=True, text=True)
    python = "python{}.{}".format(*sys.version_info)
    package = f"{python}-venv g++"
    assert (said.returncode, said.stderr.splitlines()[-1].partition("install -y ")[2]) == (1, package)
    assert not (tmp_path / ".venv").exists()


def test_pythons_headers_are_asked_for_only_while_scikit_fmm_has_to_be_built(tmp_path, monkeypatch):
    monkeypatch.setattr(install.sysconfig, "get_path", lambda _: str(tmp_path))
    assert [install.must_build_fmm(python) for python in (tmp_path / "python", Path(sys.executable))] == [True, False]
    assert ["headers" in install.missing_tools(builds=builds) for builds in (True, False)] == [True, False]


def test_the_image_builds_scikit_fmm_in_a_stage_that_it_leaves_behind():
    _, building, final = (install.ROOT / "infra/Dockerfile").read_text().split("\nFROM ")
    assert ("g++" in building, "scikit-fmm" in building) == (True, True)
    assert ("g++" in final, "--from=wheels" in final) == (False, True)


@pytest.mark.parametrize(("version", "works"), [((3, 10), False), ((3, 11), True), ((3, 14), True), ((3, 15), False)])
def test_a_python_that_will_not_work_is_named(monkeypatch, version, works):
    monkeypatch.setattr(install.sys, "version_info", version)
    assert (install.python_problem() is None) == works


@pytest.mark.parametrize(("status", "cpu"), [(None, True), (9, True), (0, False)])
def test_cuda_is_taken_only_for_a_gpu_that_answers(tmp_path, monkeypatch, status, cpu):
    monkeypatch.setenv("PATH", str(tmp_path))
    if status is not None:
        tool(tmp_path, "nvidia-smi", status)
    assert (install.wants_cpu_build(cuda=False), install.wants_cpu_build(cuda=True)) == (cpu, False)


def wheel(folder, version):
    path = folder / f"torch-{version}-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as file:
        file.writestr(
            f"torch-{version}.dist-info/METADATA", f"Metadata-Version: 2.1\nName: torch\nVersion: {version}\n"
        )
        file.writestr(
            f"torch-{version}.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        file.writestr(f"torch-{version}.dist-info/RECORD", "")
    return path


@pytest.mark.parametrize("has_cpu_build", ["configured", "pytorch", None])
def test_the_cpu_build_comes_from_pips_sources_or_else_from_pytorchs_index(
    server, tmp_path, monkeypatch, has_cpu_build
):
    files = {file.name: file for file in (wheel(tmp_path, "2.13.0"), wheel(tmp_path, "2.13.0+cpu"))}

    def reply(request):
        _, index, *rest = request.path.replace("%2B", "+").split("/")
        if rest[-1] in files:
            return 200, {}, files[rest[-1]].read_bytes()
        links = [f'<a href="{name}">{name}</a>' for name in files if "cpu" not in name or index == has_cpu_build]
        return 200, {"Content-Type": "text/html"}, "".join(links).encode()

    server.answer = reply
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    settings = {"CONFIG_FILE": os.devnull, "INDEX_URL": f"{server.url}/configured", "DISABLE_PIP_VERSION_CHECK": "1"}
    for name, value in (settings | {"NO_CACHE_DIR": "1"}).items():
        monkeypatch.setenv(f"PIP_{name}", value)
    pip = [sys.executable, "-m", "pip", "install", "--target", str(tmp_path / "site")]
    if has_cpu_build:
        install.install_cpu_torch(pip, f"{server.url}/pytorch")
    else:
        with pytest.raises(SystemExit, match="CUDA=1"):
            install.install_cpu_torch(pip, f"{server.url}/pytorch")
    assert [request.path.split("/")[1] for request in server.asked if request.path.endswith(".whl")] == [
        has_cpu_build
    ] * bool(has_cpu_build)
    assert [folder.name for folder in tmp_path.glob("site/*")] == ["torch-2.13.0+cpu.dist-info"] * bool(has_cpu_build)


def test_the_compose_file_builds_once_keeps_its_password_out_of_urls_and_serves_the_ui():
    services = yaml.safe_load((install.ROOT / "infra/compose.yaml").read_text())["services"]
    assert [name for name, service in services.items() if "build" in service] == ["prefect"]
    values = [value for service in services.values() for value in service["environment"].values()]
    assert not [value for value in values if "://" in value and "PASSWORD" in value]
    assert services["prefect"]["environment"]["PREFECT_UI_STATIC_DIRECTORY"].startswith("/tmp/")
    assert "--memory-limit 2GiB" in services["dask-worker"]["command"]
