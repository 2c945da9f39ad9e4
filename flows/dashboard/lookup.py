"""What every route starts from: the output folder and the run that a request names, and who is asking."""

from functools import lru_cache
from pathlib import Path
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from pydantic import BaseModel, Field

from flows.dashboard.view import RunView
from roadcore.reporting.comparison import places_in
from roadcore.store import runs
from roadcore.store.records import Signed

view_of = lru_cache(maxsize=4)(RunView)


def output_folder(request: Request) -> Path:
    """Return the output folder: the one being served or, under `/places/<name>/`, that child of it."""
    served = Path(request.app.state.out)
    if "place" not in request.path_params:
        return served
    for child in places_in(served):
        if child.name == request.path_params["place"] and child.resolve().is_relative_to(served):
            return child
    raise HTTPException(404, "There is no such place.")


def finished_run(request: Request, run_id: str) -> runs.Run:
    """Return a run that has results, by its id or as `latest`."""
    out = output_folder(request)
    if run_id == "latest":
        run = runs.latest_run(out)
    else:
        run = next((run for run in runs.list_runs(out) if run.id == run_id), None)
    if run is None or not run.path.resolve().is_relative_to(out.resolve()):
        raise HTTPException(404, "There is no such run.")
    if not (run.manifest and run.manifest["contracts"]):
        raise HTTPException(404, "This run has no results.")
    return run


Out = Annotated[Path, Depends(output_folder)]
Finished = Annotated[runs.Run, Depends(finished_run)]


class Writing(BaseModel):
    """What comes with every change. `seen` is the number of the newest entry of the history that was in view."""

    who: str = Field("", max_length=100)
    comment: str = Field("", max_length=2000)
    seen: int | None = Field(None, ge=0)

    @property
    def by(self) -> Signed:
        """The signature. The dashboard has no accounts, so a name is whatever a reviewer has typed."""
        return Signed(who=self.who.strip() or "anonymous", comment=self.comment.strip())
