"""One declarative Great Expectations suite for each output, and the code that runs them."""

import roadcore.errors  # noqa: F401  turns analytics off before Great Expectations is imported
