"""Notices a user's own module that has the name of one of our top-level packages.

Python looks beside the running script first, so a `tasks.py` there would be imported in place of our `tasks`.
"""

from importlib.util import find_spec
from pathlib import Path

_INSTALLED_IN = Path(__file__).resolve().parent.parent


def why_shadowed(package: str) -> str | None:
    """Say what hides one of our packages, and what to do about it. The other module is not run.

    >>> why_shadowed("tasks") is None
    True
    """
    try:
        spec = find_spec(package)
    except ValueError:  # a stand-in with no file, such as a test's mock
        return None
    if spec is None or spec.origin is None or Path(spec.origin).resolve() == _INSTALLED_IN / package / "__init__.py":
        return None
    return (
        f"{spec.origin} hides roadcore's own package `{package}`, which its Python API needs. Rename yours, as to "
        f"`my_{package}`, or move it away from your script. The `roadcore` command is not affected."
    )
