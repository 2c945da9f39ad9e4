"""What most tests' runs leave out, since it takes half of a small run's time: the contracts and the report."""

from data_contracts import check
from roadcore.reporting import report_page
from tasks import publish

PASSED = {"suite": "inputs", "rule": "any", "description": "", "passed": True, "failing": 0, "rows": []}
NO_CONTRACTS = [(check, "check_run", lambda _: [PASSED])]
NO_REPORT = [(publish, "write_report", lambda *_: None)]
NO_MAPS = [
    (report_page, f"{kind}_map", lambda *_, **__: "data:,") for kind in ("score", "street", "land", "plot", "space")
]
CONTRACTS, REPORT, MAPS = (
    [(module, name, getattr(module, name)) for module, name, _ in own] for own in (NO_CONTRACTS, NO_REPORT, NO_MAPS)
)
