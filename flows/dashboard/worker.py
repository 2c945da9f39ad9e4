"""What the dashboard does in a process of its own: python -m flows.dashboard.worker run|check|sketch

It loads its libraries, and then reads the path of an output folder or of a config from standard input, as JSON.
A run can then be cancelled, and no file, however large or damaged, can take the dashboard down.
"""

import json
import logging
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flows.cli.jobs import execute, job_process
from roadcore.errors import RoadcoreError
from roadcore.notes import WARNING, collecting

if TYPE_CHECKING:
    from flows.job import Job


def run(wait_for_path: Callable[[], Path]) -> None:
    """Run a folder's job again, through the flow that a schedule runs. Prefect shows it if a server is named."""
    with job_process():
        from flows.dashboard.repeating import job_of
        from flows.faults import has_lasting_server

        import_module("flows.launch")
        execute(job_of(wait_for_path()), prefect=has_lasting_server())


def check(job: "Job") -> dict[str, Any]:
    """Return what `roadcore check` says of a job, with the questions that could change that."""
    from flows.check import check_job
    from flows.dashboard.forms import questions_about

    error = None
    with collecting() as notes:
        try:
            check_job(job)
        except RoadcoreError as refusal:
            error = str(refusal)
    said = " ".join([error or "", *(note.text for note in notes if note.topic == WARNING)])
    return {
        "error": error,
        "notes": [note._asdict() for note in dict.fromkeys(notes)],
        "questions": [question._asdict() for question in questions_about(job, said)],
    }


def sketch(job: "Job") -> dict[str, Any]:
    """Return a picture to draw the boundary on."""
    from flows.dashboard import sketch

    return sketch.sketch(job)


def _given_path() -> Path:
    if not (line := sys.stdin.readline()):
        sys.exit()  # the dashboard has ended
    return Path(json.loads(line))


def main(action: str) -> int:
    """Do one action. An answer goes to standard output as JSON, and a refusal to standard error."""
    warnings.simplefilter("ignore")
    logging.getLogger("roadcore").setLevel(logging.ERROR)
    answering: dict[str, Callable[[Job], dict[str, Any]]] = {"check": check, "sketch": sketch}
    try:
        if action == "run":
            run(_given_path)
        else:
            from flows.job import load_job

            json.dump(answering[action](load_job(_given_path())), sys.stdout)
    except Exception as error:
        sys.stderr.write(f"\n{json.dumps(str(error))}")
        return error.exit_code if isinstance(error, RoadcoreError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
