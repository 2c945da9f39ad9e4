"""Typed results that are kept in the cache, and the two decorators that keep them.

A result is a frozen dataclass. Its frames are stored as GeoParquet, its arrays as they are and its other fields as
JSON, beside any files that the task wrote into its `workspace()`. What a task hands on is always read back from there,
so a result that was just computed cannot differ from one that was cached.

To the tasks after it, a result is known by its content. A stage that is redone and comes out the same therefore costs
nothing further down.
"""

import inspect
import json
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import Field, dataclass, field, fields, is_dataclass, replace
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, get_type_hints

import geopandas as gpd
import numpy as np
from pydantic import TypeAdapter

from roadcore.errors import InputError
from roadcore.notes import Note
from roadcore.store.files import digest
from tasks.engine.cache import Cache, CacheEntry
from tasks.engine.keys import code_version, fingerprint

_VALUES = "values.json"
_UNSTORED = CacheEntry(Path(), content="", notes=(), made=0)
_workspace: ContextVar[Path] = ContextVar("workspace")


@dataclass(frozen=True, eq=False)
class Result:
    """What a task makes. `entry` says where it is kept, and has its notes and those of all that it was made from."""

    entry: CacheEntry = field(default=_UNSTORED, kw_only=True, repr=False)
    from_cache: bool = field(default=False, kw_only=True, repr=False)
    """Whether the task was spared from running."""

    @property
    def folder(self) -> Path:
        """The folder with the files that the task wrote."""
        return self.entry.folder

    @property
    def cache(self) -> Cache:
        """The cache that the result is in."""
        return Cache(self.folder.parents[2])


@dataclass(frozen=True, eq=False)
class Bundle:
    """Results that travel together as one argument. A flow fills it with their futures."""


@fingerprint.register
def _(result: Result) -> str:
    return result.entry.content


P = ParamSpec("P")
R = TypeVar("R", bound=Result)


def workspace() -> Path:
    """Return the folder in which the running task may write files. It becomes its result's `folder`."""
    return _workspace.get()


def cached(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function only if the cache has no result for the same arguments, files, code and libraries.

    The cache is the one among the arguments, or the one that holds a result among them.
    """
    return _kept(function, reuse=True)


def always_run(function: Callable[P, R]) -> Callable[P, R]:
    """Keep the result of a function that looks at the outside world, and so must run every time."""
    return _kept(function, reuse=False)


def _kept(function: Callable[P, R], *, reuse: bool) -> Callable[P, R]:
    kind: type[R] = get_type_hints(function)["return"]
    signature = inspect.signature(function)

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        return _result_of(function, kind, call, reuse=reuse)

    return run


def _result_of(function: Callable[..., R], kind: type[R], call: inspect.BoundArguments, *, reuse: bool) -> R:
    stage, inputs = function.__name__, list(_results_and_caches(call.arguments.values()))
    store = inputs[0].cache if isinstance(inputs[0], Result) else inputs[0]

    def key() -> str | None:
        return digest(fingerprint(call.arguments), code_version()) if reuse else None

    def build(folder: Path) -> None:
        token = _workspace.set(folder)
        try:
            _save(function(*call.args, **call.kwargs), folder)
        finally:
            _workspace.reset(token)
        if key() != wanted:
            raise InputError("An input file changed while it was being read. Run again once it is complete.")

    wanted = key()
    found = store.find(stage, wanted) if wanted else None
    entry = found or store.make(stage, wanted, build)
    inherited: list[Note] = [note for given in inputs if isinstance(given, Result) for note in given.entry.notes]
    notes = tuple(dict.fromkeys([*inherited, *entry.notes]))
    return kind(**_load(kind, entry.folder), entry=replace(entry, notes=notes), from_cache=found is not None)


def _results_and_caches(values: Iterable[Any]) -> Iterator[Result | Cache]:
    for value in values:
        if isinstance(value, Result | Cache):
            yield value
        elif isinstance(value, list):
            yield from _results_and_caches(value)
        elif is_dataclass(value):
            yield from _results_and_caches(vars(value).values())


def _own_fields(kind: type[Result]) -> list[Field[Any]]:
    return [own for own in fields(kind) if not own.kw_only]


@cache
def _adapter(own: Field[Any]) -> TypeAdapter[Any]:
    annotation: Any = own.type
    return TypeAdapter(annotation)


def _save(result: Result, folder: Path) -> None:
    values = {}
    for own in _own_fields(type(result)):
        value = getattr(result, own.name)
        if isinstance(value, gpd.GeoDataFrame):
            # GeoParquet would spell the CRS out in full, which takes far longer to read than a small frame does.
            bare = value.set_crs(None, allow_override=True)  # type: ignore[call-overload]
            bare.attrs = {}
            bare.to_parquet(folder / f"{own.name}.parquet")
            values[own.name] = value.crs and value.crs.to_string()
        elif isinstance(value, np.ndarray):
            np.save(folder / f"{own.name}.npy", value, allow_pickle=False)
        else:
            values[own.name] = None if value is None else _adapter(own).dump_python(value, mode="json")
    (folder / _VALUES).write_text(json.dumps(values))


def _load(kind: type[Result], folder: Path) -> dict[str, Any]:
    stored = json.loads((folder / _VALUES).read_bytes())
    values: dict[str, Any] = {}
    for own in _own_fields(kind):
        if (file := folder / f"{own.name}.parquet").exists():
            values[own.name] = gpd.read_parquet(file).set_crs(stored[own.name], allow_override=True)
        elif (file := folder / f"{own.name}.npy").exists():
            values[own.name] = np.load(file, allow_pickle=False)
        elif stored[own.name] is None:
            values[own.name] = None
        else:
            values[own.name] = _adapter(own).validate_python(stored[own.name])
    return values


def results_in(value: object) -> list[Result]:
    """Return the results among what a task gave: one, a list of them, or none."""
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, Result)]
