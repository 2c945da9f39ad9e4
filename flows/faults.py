"""Every failure is recorded in the output folder and reported, wherever it happens.

Prefect is not imported here, as a failure may come before its server is chosen.
"""

import logging
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from flows.job import Job
from roadcore.errors import RoadcoreError, ServiceError
from roadcore.notes import warn
from roadcore.settings import Fetching, Publishing
from roadcore.store.files import disk_fault
from roadcore.store.runs import KILLED, Run, claim_killed_runs, new_run, now, prune_runs, update_status
from roadcore.text import decode

log = logging.getLogger("roadcore")
_INTERRUPTED = "The run was interrupted or cancelled. Run again to resume."
_SALVAGED_LINE = re.compile(r"""^\s*(out|notify.block|notify.url)\s*=\s*(["'])(.+?)\2""", re.IGNORECASE | re.MULTILINE)
_SALVAGED_HOSTS = re.compile(r"^\s*allowed.hosts\s*=\s*(\[[^=]*\]|.*)", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Contact:
    """Where a failure is recorded, if that is known, and who is told of it."""

    out: Path | None
    publishing: Publishing
    allowed_hosts: tuple[str, ...] | None = None

    @classmethod
    def of(cls, job: Job) -> "Contact":
        """Return a job's."""
        return cls(job.out, job.publishing, job.fetching.allowed_hosts)

    @classmethod
    def salvaged(
        cls,
        config: str | Path | None,
        values: Mapping[str, Any] | None = None,
        known: Mapping[str, str] | None = None,
    ) -> "Contact":
        """Pick what is needed from a config that may not be valid, line by line.

        `values` override the file as they do for a job, and `known` fills in what neither gives.
        """
        found: dict[str, Any] = dict(known or {})
        with suppress(OSError, RoadcoreError):
            lines = decode(Path(str(config)).read_bytes(), str(config))
            if listed := _SALVAGED_HOSTS.search(lines):
                found["allowed_hosts"] = listed[1]
            for name, _, text in _SALVAGED_LINE.findall(lines):
                if "${" not in (value := os.path.expandvars(text.strip())):
                    name = name.lower().replace("-", "_")
                    found[name] = Path(str(config)).parent / Path(value).expanduser() if name == "out" else value
        given = {name.rpartition(".")[2]: value for name, value in (values or {}).items()}
        for section in (given.get("publishing"), given.get("fetching")):
            given |= section if isinstance(section, Mapping) else {}
        found |= {name: value for name, value in given.items() if value is not None}
        out = Path(found["out"]).expanduser() if isinstance(found.get("out"), str | Path) else None
        out = None if "://" in str(found.get("out")) else out
        hosts = tuple(re.findall(r"[\w.:-]+", str(found["allowed_hosts"]))) if "allowed_hosts" in found else None
        # The config's own `keep_runs` may be what is wrong, so no run is pruned on the strength of it.
        channels = {name: found.get(name) for name in ("notify_block", "notify_url")}
        return cls(out, Publishing.model_construct(keep_runs=0, **channels), hosts)


@contextmanager
def tracked(job: Job) -> Iterator[Run]:
    """Start a run folder, and record in it how the block ends. A failure or a hold is reported too.

    Once the run is published, nothing that goes wrong in tidying up, or in Prefect, can fail it.
    """
    contact, config = Contact.of(job), job.config and str(job.config)
    with ExitStack() as stack:
        with recording_failure(lambda: replace(contact, out=None)):  # the folder may not be writable
            run = stack.enter_context(new_run(job.out, kind=job.kind, prefect_url=None, config=config))
        try:
            notice_killed_runs(contact)
            if job.publishing.notify_block and not has_lasting_server():
                warn(unusable_block(job.publishing.notify_block))
            yield run
        except BaseException as error:
            if not _is_published(run):
                failure = error if isinstance(error, RoadcoreError) else disk_fault(error, run.path) or error
                _record(run, contact, failure)
                if failure is error:
                    raise
                raise failure from error
            if not isinstance(error, Exception):
                raise
            log.warning("The run is published, but something failed afterwards: %s", error)
        with suppress(RoadcoreError):
            update_status(run, finished=now())


def _is_published(run: Run) -> bool:
    with suppress(OSError, RoadcoreError):
        return run.status.get("state") == "published"
    return False


@contextmanager
def recording_failure(contact: Callable[[], Contact], kind: str = "run") -> Iterator[None]:
    """Record and report a failure of work that has no run folder of its own, such as reading the config."""
    try:
        yield
    except Exception as error:
        found = contact()
        with ExitStack() as stack:
            run = None
            with suppress(OSError, RoadcoreError):
                run = stack.enter_context(new_run(found.out, kind=kind, prefect_url=None)) if found.out else None
            _record(run, found, error)
        raise


def notice_killed_runs(contact: Contact, message: str = KILLED) -> None:
    """Record and report the runs whose process died before it could do so itself."""
    for run in claim_killed_runs(contact.out, message) if contact.out and contact.out.is_dir() else ():
        notify(contact.publishing, contact.allowed_hosts, run.id, "failed", run.status["message"])


def _record(run: Run | None, contact: Contact, error: BaseException) -> None:
    state = "held" if run and run.status.get("state") == "held" else "failed"
    message = (str(error) or type(error).__name__) if isinstance(error, Exception) else _INTERRUPTED
    if run:
        with suppress(OSError, RoadcoreError):  # the disk may be full
            update_status(run, state=state, message=message, finished=now())
            prune_runs(run.out, contact.publishing.keep_runs)
    notify(contact.publishing, contact.allowed_hosts, run.id if run else None, state, message)


def notify(
    settings: Publishing, allowed_hosts: tuple[str, ...] | None, run_id: str | None, state: str, message: str
) -> None:
    """Use every channel there is. One that fails is only logged, as the run's own failure is the one to raise."""
    subject = f"roadcore: run {run_id} {state}" if run_id else "roadcore: a run could not start"
    if settings.notify_url:
        body = {"text": f"{subject}\n{message}", "run_id": run_id, "state": state, "message": message}
        _post(settings.notify_url, body, Fetching(retries=2, timeout_s=20, allowed_hosts=allowed_hosts))
    if not has_lasting_server():
        return
    try:
        _tell_prefect(settings.notify_block, run_id, state, subject, message)
    except Exception as error:
        log.warning("Prefect could not pass on the notification (%s).", type(error).__name__)


def has_lasting_server() -> bool:
    """Tell whether a Prefect server is named, in the environment or in a profile, that outlives this run."""
    if os.environ.get("PREFECT_API_URL"):
        return not os.environ.get("ROADCORE_EMBEDDED_SERVER")
    if "prefect" not in sys.modules:
        return False
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url)


def unusable_block(name: str) -> str:
    """Say why a notification block will not be used."""
    return f"The notification block {name} needs a lasting Prefect server. Set PREFECT_API_URL, or use notify_url."


def _post(url: str, body: dict[str, Any], settings: Fetching) -> None:
    from roadcore.sources.http import Service

    try:
        Service("The notification webhook", settings).request("POST", url, json=body)
    except ServiceError:  # its message would quote part of the secret address
        log.warning("The webhook in publishing.notify_url did not take the notification.")


def _tell_prefect(block_name: str | None, run_id: str | None, state: str, subject: str, message: str) -> None:
    from prefect.blocks.core import Block
    from prefect.events import emit_event

    resource = {"prefect.resource.id": f"roadcore.run.{run_id or 'unstarted'}"}
    emit_event(f"roadcore.run.{state}", resource, payload={"message": message})
    if block_name:
        block: Any = Block.load(block_name)
        block.notify(message, subject=subject)
