"""Reads each outside format, from a file, a service or memory."""
