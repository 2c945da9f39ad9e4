"""Tells people that a run failed or is held: by a webhook, by a Prefect event, and by a Prefect notification block."""

import logging
import os
import sys
from typing import Any

from roadcore.errors import ServiceError
from roadcore.settings import Fetching, Publishing

log = logging.getLogger("roadcore")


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
