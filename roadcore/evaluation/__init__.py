"""Scores a result against a reference, or against an earlier run."""
