"""The routes that take uploads and start jobs."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel

from flows.dashboard import places
from flows.dashboard.access import JOB_ROLES, PRESETS, ROLES, TILED, Access
from flows.dashboard.drafts import Draft, TooLargeError
from flows.dashboard.forms import Form, fetching_for, fitted, form_of, job_text, settle, source_of, write_job
from flows.dashboard.lookup import Finished, Out, Writing
from flows.dashboard.processes import Runner, answer
from flows.dashboard.repeating import JOB_FILE, newest_config
from flows.job import load_job
from flows.preflight import check_runnable
from roadcore.audit.plots import drawn_plots, keep_pictures
from roadcore.audit.reference import fill_plots
from roadcore.errors import InputError, StaleError
from roadcore.links import Link
from roadcore.notes import WARNING, Note, collecting
from roadcore.settings import Fetching, SourceSettings
from roadcore.store.files import digest, write_atomic
from roadcore.store.runs import list_runs
from roadcore.translation import _, shipped_languages
from tasks.engine.cache import Cache

_MOST_TRIES = 3


class Giving(Writing):
    """A file for an audit: the uploads of a draft or, if it has none, a `source` that is allowed."""

    source: str = ""


class Naming(BaseModel):
    """The name of a file, or of a place."""

    name: str | None = None


def _draft(request: Request, draft: str) -> Draft:
    return Draft.find(request.app.state.out, draft)


def _role(role: str) -> str:
    if role not in ROLES:
        raise HTTPException(404, "There is no such input.")
    return role


def _is_a_place(out: Path) -> bool:
    return bool(list_runs(out)) or ((out / JOB_FILE).is_file() and (out / "runs").is_dir())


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
    return [_running(runner), _uploading(access), _places(access, runner), _auditing(access)]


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
        """Cancel the run that a dashboard started."""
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
                "title": _(role.title),
                "is_tiled": name in TILED,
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
    def clear(draft: Drafted, role: RoleName, asked: Naming) -> dict[str, list[str]]:
        """Remove a role's files, or one of them."""
        draft.clear(role, asked.name)
        return {"files": [file.name for file in draft.files(role)], "passed_over": []}

    @router.get("/drafts/{draft}")
    def files_of(draft: Drafted) -> dict[str, list[str]]:
        """List a draft's files by role, for a page that was loaded again."""
        return {role: [file.name for file in draft.files(role)] for role in ROLES}

    return router


def _places(access: Access, runner: Runner) -> APIRouter:
    """The same form makes a place, and changes one. The folder that is asked says which."""
    router = APIRouter(prefix="/api")

    @contextmanager
    def config_of(out: Path, draft: Draft, form: Form) -> Iterator[Path]:
        """A place's paths are taken from its own folder, so a config that is only tried is written there."""
        if not _is_a_place(out):
            yield write_job(form, draft, access)
            return
        file, folders = out / f".{draft.folder.name}.toml", {role: str(draft.folder_of(role)) for role in JOB_ROLES}
        write_atomic(file, job_text(form, draft, access, places.job_values(out), folders))
        try:
            load_job(file)
            yield file
        finally:
            file.unlink()

    @router.post("/place")
    def reopen(request: Request, out: Out) -> dict[str, Any]:
        """Make a draft of a place as it is, and return that with the form and the names of the sources it keeps."""
        values, draft = places.job_values(out), Draft.new(request.app.state.out)
        places.fill_draft(draft, out, values)
        form = form_of(values, list(filter(draft.files, JOB_ROLES)))
        names = {role: Link(values[role]) if "://" in values[role] else Path(values[role]).name for role in form.kept}
        config = newest_config(out)
        return {
            "draft": draft.folder.name,
            "form": form.model_dump() | {"title": places.title_of(out)},
            "names": {role: str(name) for role, name in names.items()},
            "version": digest(values),
            "other_config": config.name if config and config != out / JOB_FILE else None,
        }

    @router.post("/drafts/{draft}/check")
    def check(out: Out, draft: Drafted, form: Form) -> dict[str, Any]:
        """Say how the inputs are understood, what could be asked about them, and which `answers` still hold."""
        with _in_users_words(draft), draft.alone():
            for _try in range(_MOST_TRIES):
                with config_of(out, draft, form) as config:
                    found = answer("check", config)
                if not found["error"] or form == (form := fitted(form, found["questions"])):
                    break
        return {
            "error": found["error"] and draft.without_its_path(found["error"]),
            "notes": [note | {"text": draft.without_its_path(note["text"])} for note in found["notes"]],
            "questions": [question | {"text": _(question["text"])} for question in found["questions"]],
            "answers": form.answers,
        }

    @router.post("/drafts/{draft}/sketch")
    def sketch(out: Out, draft: Drafted, form: Form) -> dict[str, Any]:
        """Draw the files, for a boundary to be drawn on."""
        with _in_users_words(draft), draft.alone(), config_of(out, draft, form) as config:
            return answer("sketch", config)

    @router.post("/drafts/{draft}/start")
    def start(parent: Parent, draft: Drafted, form: Form) -> dict[str, str]:
        """Make the draft a place with its `job.toml`, and run it."""
        with _in_users_words(draft), draft.alone():
            check_runnable(load_job(write_job(form, draft, access)))
            places.check_name(parent, form.title)
            runner.check_room()
            out = settle(draft, parent, form.title)
        runner.start(out)
        return {"folder": out.name}

    @router.post("/drafts/{draft}/save")
    def save(request: Request, out: Out, draft: Drafted, form: Form, version: str) -> dict[str, str]:
        """Make the draft the place's job. Its runs, decisions and audit stay."""
        with _in_users_words(draft), draft.alone(), runner.idle(out):
            if digest(values := places.job_values(out)) != version:
                raise StaleError(_("Somebody has changed this place since you opened it. Start over to see how."))
            if form.title != places.title_of(out):
                places.check_name(request.app.state.out, form.title, out)
            with config_of(out, draft, form) as config:
                check_runnable(load_job(config))
            write_atomic(out / JOB_FILE, job_text(form, draft, access, values, places.move_in(draft, out, values)))
            for folder in places.unused_uploads(out):
                shutil.rmtree(folder, ignore_errors=True)
        draft.discard()
        return {"folder": out.name}

    @router.post("/place/delete")
    def delete(request: Request, out: Out, asked: Naming) -> dict[str, str]:
        """Take a place off the dashboard, if it is asked for by its name."""
        if out == request.app.state.out or asked.name != places.title_of(out):
            raise InputError(_("Only a place in the list of places can be deleted, and by its own name."))
        with runner.idle(out):
            places.delete_place(out)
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
