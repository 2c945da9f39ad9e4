"""The dashboard. `app` serves `static`, and the routes for `browsing`, `reviewing`, `auditing` and `running`.

For a new job, `access` says what the operator allowed, `drafts` and `vetting` take uploads, `forms` makes a job of what
a browser sent, and `processes` has the `worker` check it or run it in a process of its own.
"""
