"""What most tests' runs leave out, since it takes half of a small run's time: the contracts and the report's maps."""

from data_contracts import check
from roadcore.reporting import report_page

PASSED = {"suite": "inputs", "rule": "any", "description": "", "passed": True, "failing": 0, "rows": []}
NO_CONTRACTS = [(check, "check_run", lambda _: [PASSED])]
NO_MAPS = [(report_page, f"{kind}_map", lambda *_, **__: "data:,") for kind in ("score", "street", "land", "plot")]
CONTRACTS, MAPS = (
    [(module, name, getattr(module, name)) for module, name, _ in own] for own in (NO_CONTRACTS, NO_MAPS)
)
