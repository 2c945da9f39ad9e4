"""Reviewers' work: its stored history, decisions on proposed changes, corrections, and the network that results."""
