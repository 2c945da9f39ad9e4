"""The dashboard's routes that start jobs: Run again, New place, and uploads.

They are here and not in `roadcore.dashboard` because they need jobs and flows, which the library knows nothing of.
`access` says what the operator allowed, `drafts` and `vetting` take uploads, `forms` makes a job of what a browser
sent, and `processes` has the `worker` check it or run it in a process of its own.
"""
