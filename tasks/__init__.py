"""The Prefect tasks. Each is given its inputs and its own sections of the settings, and returns a typed result."""

import roadcore  # noqa: F401  turns analytics off before Prefect is imported
