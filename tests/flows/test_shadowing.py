import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("own", "script", "stops"),
    [
        ("tasks.py", "import flows", True),
        ("data_contracts/__init__.py", "import flows", True),
        ("flows.py", "import roadcore", False),
    ],
)
def test_a_users_module_with_the_name_of_our_package_is_named_and_not_run(tmp_path, own, script, stops):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("print('theirs ran')")
    (tmp_path / "script.py").write_text(script)
    result = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert f"{tmp_path / own} hides roadcore's own package" in result.stderr
    assert (result.returncode != 0, result.stdout) == (stops, "")
