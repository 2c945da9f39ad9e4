"""Blank maps in place of the report's own, which take a second, for the many tests that are not about them."""

from roadcore.reporting import report_page

SHORTCUTS = [(report_page, f"{kind}_map", lambda *_, **__: "data:,") for kind in ("score", "street", "land", "plot")]
REAL = [(module, name, getattr(module, name)) for module, name, _ in SHORTCUTS]
