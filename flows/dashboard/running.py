"""The routes that take uploads and start jobs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request

from flows.dashboard.access import PRESETS, ROLES, Access
from flows.dashboard.drafts import Draft, TooLargeError
from flows.dashboard.forms import Form, fetching_for, settle, source_of, write_job
from flows.dashboard.lookup import Finished, Out, Writing
from flows.dashboard.processes import Runner, answer
from flows.job import load_job
from flows.preflight import check_runnable
from roadcore.audit.plots import drawn_plots, keep_pictures
from roadcore.audit.reference import fill_plots
from roadcore.errors import InputError
from roadcore.notes import WARNING, Note, collecting
from roadcore.settings import Fetching, SourceSettings
from roadcore.store.runs import list_runs
from roadcore.translation import shipped_languages
from tasks.engine.cache import Cache


class Giving(Writing):
    """A file for an audit: the uploads of a draft or, if it has none, a `source` that is allowed."""

    source: str = ""


def _draft(request: Request, draft: str) -> Draft:
    return Draft.find(request.app.state.out, draft)


def _role(role: str) -> str:
    if role not in ROLES:
        raise HTTPException(404, "There is no such input.")
    return role


def _parent_folder(out: Out, request: Request) -> Path:
    if out != request.app.state.out or list_runs(out):
        raise InputError("This is one place's folder. To add places, start the dashboard on the folder that holds it.")
    return out


Drafted = Annotated[Draft, Depends(_draft)]
RoleName = Annotated[str, Depends(_role)]
Parent = Annotated[Path, Depends(_parent_folder)]


@contextmanager
def _in_users_words(draft: Draft) -> Iterator[None]:
    try:
        yield
    except TooLargeError as error:
        raise HTTPException(413, str(error)) from error
    except InputError as error:
        raise type(error)(draft.without_its_path(str(error))) from error


def job_routers(access: Access) -> list[APIRouter]:
    """Return the routes, held to what the operator allowed."""
    runner = Runner()
    return [_running(runner), _uploading(access), _new_places(access, runner), _auditing(access)]


def _running(runner: Runner) -> APIRouter:
    router = APIRouter(prefix="/api/job")

    @router.get("")
    def state(out: Out) -> dict[str, Any]:
        """Say whether the folder is being run, and how far that has come."""
        runner.get_ready(out)
        return runner.state(out)

    @router.post("")
    def run_again(out: Out) -> dict[str, Any]:
        """Run the folder's job again, which counts the corrections and the audit as they stand."""
        runner.start(out)
        return runner.state(out)

    @router.post("/cancel")
    def cancel(out: Out) -> dict[str, Any]:
        """Cancel the run that this dashboard started."""
        runner.cancel(out)
        return runner.state(out)

    return router


def _uploading(access: Access) -> APIRouter:
    router = APIRouter(prefix="/api")

    @router.get("/choices")
    def choices() -> dict[str, Any]:
        """List what may be named in place of an upload, and what may be uploaded."""
        files = access.files_by_role()
        roles = {
            name: {
                "title": role.title,
                "presets": [preset for preset in access.presets if PRESETS[preset] == name],
                "files": files[name],
            }
            for name, role in ROLES.items()
        }
        return {"roles": roles, "hosts": access.hosts, "upload_mb": access.upload_mb, "languages": shipped_languages()}

    @router.post("/drafts")
    def new_draft(request: Request) -> dict[str, str]:
        """Make a draft to upload into."""
        return {"draft": Draft.new(request.app.state.out).folder.name}

    @router.put("/drafts/{draft}/files/{role}/{name}")
    async def upload(request: Request, draft: Drafted, role: RoleName, name: str) -> dict[str, list[str]]:
        """Take the request's body as a file."""
        with _in_users_words(draft):
            passed_over = await draft.receive(role, name, request.stream(), access.upload_bytes)
        return {"files": [file.name for file in draft.files(role)], "passed_over": passed_over}

    @router.post("/drafts/{draft}/files/{role}/clear")
    def clear(draft: Drafted, role: RoleName) -> dict[str, list[str]]:
        """Remove a role's files."""
        draft.clear(role)
        return {"files": [], "passed_over": []}

    return router


def _new_places(access: Access, runner: Runner) -> APIRouter:
    router = APIRouter(prefix="/api/drafts/{draft}", dependencies=[Depends(_parent_folder)])

    @router.post("/check")
    def check(draft: Drafted, form: Form) -> dict[str, Any]:
        """Say how the inputs are understood, and what could be asked about them."""
        with _in_users_words(draft), draft.alone():
            found = answer("check", write_job(form, draft, access))
        return found | {
            "error": found["error"] and draft.without_its_path(found["error"]),
            "notes": [note | {"text": draft.without_its_path(note["text"])} for note in found["notes"]],
        }

    @router.post("/sketch")
    def sketch(draft: Drafted, form: Form) -> dict[str, Any]:
        """Draw the files, for a boundary to be drawn on."""
        with _in_users_words(draft), draft.alone():
            return answer("sketch", write_job(form, draft, access))

    @router.post("/start")
    def start(parent: Parent, draft: Drafted, form: Form) -> dict[str, str]:
        """Make the draft a place with its `job.toml`, and run it."""
        with _in_users_words(draft), draft.alone():
            check_runnable(load_job(write_job(form, draft, access)))
            runner.check_room()
            out = settle(draft, parent, form.title)
        runner.start(out)
        return {"folder": out.name}

    return router


def _auditing(access: Access) -> APIRouter:
    router = APIRouter(prefix="/api/runs/{run_id}/audit/drafts/{draft}")

    @contextmanager
    def given(role: str, draft: Draft, asked: Giving) -> Iterator[tuple[str, list[Note]]]:
        with _in_users_words(draft), draft.alone(), collecting() as notes:
            source = source_of(role, Form(sources={role: asked.source}), draft, access)
            if source is None:
                raise InputError("No file has come. Upload one.")
            yield source, notes
        draft.discard()

    @router.post("/reference")
    def bring_back(run: Finished, draft: Drafted, asked: Giving) -> dict[str, Any]:
        """Fill in plots from a file of their true streets, as `roadcore audit --reference` does."""
        with given("reference", draft, asked) as (source, notes):
            plots = fill_plots(run, source, by=asked.by)
        return {"plots": plots, "warnings": _warnings(notes)}

    @router.post("/imagery")
    def add_imagery(run: Finished, draft: Drafted, asked: Giving) -> dict[str, Any]:
        """Keep pictures of the plots of a run that has no imagery, as `roadcore audit --imagery` does."""
        with given("imagery", draft, asked) as (source, notes):
            settings = SourceSettings(fetching=Fetching(**fetching_for(source, access)))
            plots = drawn_plots(run)
            unchecked = [plot for plot in plots if not plot.has_sound_check]
            kept = keep_pictures(run, unchecked or plots, source, settings, Cache(run.out))
        return {"plots": kept, "warnings": _warnings(notes)}

    return router


def _warnings(notes: list[Note]) -> list[str]:
    return [note.text for note in notes if note.topic == WARNING]
