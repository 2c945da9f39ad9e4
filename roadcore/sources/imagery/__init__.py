"""Imagery and masks, local or remote, as one scene on a metric grid."""
