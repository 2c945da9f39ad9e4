"""A generated town, for the demo and for tests."""
