"""What a suite says of one rule."""

from dataclasses import dataclass

from roadcore.store.manifest import RuleRecord


@dataclass(frozen=True)
class RuleResult:
    """The result of one rule. `rows` names the first rows that broke it."""

    suite: str
    rule: str
    description: str
    passed: bool
    failing: int = 0
    rows: tuple[str, ...] = ()

    def record(self) -> RuleRecord:
        """Return the verdict as a manifest holds it."""
        return RuleRecord(
            suite=self.suite,
            rule=self.rule,
            description=self.description,
            passed=self.passed,
            failing=self.failing,
            rows=list(self.rows),
        )
