"""What a suite says of one rule."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    """The result of one rule. `rows` names the first rows that broke it."""

    suite: str
    rule: str
    description: str
    passed: bool
    failing: int = 0
    rows: tuple[str, ...] = ()
