"""One declarative Great Expectations suite for each output, and the code that runs them."""

import os

os.environ["GX_ANALYTICS_ENABLED"] = "false"
