"""Has Great Expectations judge tables, in this process or in one that loads it while the job works.

To load it takes about as long as to count a small town, and threads cannot load two libraries at once.
"""

import gc
import importlib.util
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from data_contracts.verdict import RuleResult

if TYPE_CHECKING:
    import pandas as pd

_NEVER_USED = ("scipy.stats", "altair")
"""Great Expectations imports these for expectations and charts that no suite has."""
_helpers: list["subprocess.Popen[bytes]"] = []
_ONE_AT_A_TIME = threading.Lock()


def check_table(suite: str, table: "pd.DataFrame") -> list[RuleResult]:
    """Judge a table of facts by one suite. If the other process fails in any way, this one does the work."""
    with _ONE_AT_A_TIME:
        for helper in _helpers[:1]:
            try:
                return _asked_of(helper, suite, table)
            except (OSError, ValueError, EOFError, pickle.PickleError):
                helper.kill()
    from data_contracts import expectations

    return expectations.check_table(suite, table)


def _asked_of(helper: "subprocess.Popen[bytes]", suite: str, table: "pd.DataFrame") -> list[RuleResult]:
    assert helper.stdin and helper.stdout  # noqa: S101, PT018  both are pipes
    pickle.dump((suite, table), helper.stdin, pickle.HIGHEST_PROTOCOL)
    helper.stdin.flush()
    return list(pickle.load(helper.stdout))  # noqa: S301  from our own process


@contextmanager
def judging_aside() -> Iterator[None]:
    """Start a process that judges the tables which are checked inside the block. It ends with this one."""
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    helper = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)  # noqa: S603
    _helpers.append(helper)
    try:
        yield
    finally:
        _helpers.remove(helper)
        helper.kill()
        with suppress(OSError), helper:  # which closes its pipes
            pass


def _put_off_loading(name: str) -> None:
    """Have a module loaded only once something in it is used."""
    spec = importlib.util.find_spec(name)
    if spec and spec.loader:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], child, module)


def _serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing which a library prints is taken for an answer
    gc.disable()
    sys.modules["sqlalchemy"] = None  # type: ignore[assignment]  # it is optional there, and no table is in a database
    for name in _NEVER_USED:
        _put_off_loading(name)
    from data_contracts import expectations

    expectations.prepare()
    gc.freeze()
    gc.enable()
    with suppress(EOFError):
        while True:
            pickle.dump(expectations.check_table(*pickle.load(sys.stdin.buffer)), answers)  # noqa: S301
            answers.flush()


if __name__ == "__main__":
    _serve()
