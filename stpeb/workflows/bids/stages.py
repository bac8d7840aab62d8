"""Running the stages of `bids`: on threads, or with whole participants on a cluster's workers."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from stpeb.cluster.files import Files, Sight
from stpeb.cluster.jobs import Jobs, Mishap
from stpeb.errors import InputError, Message, overheard, tell
from stpeb.io.sidecars import read_json


class Made(NamedTuple):
    """The paths of results by name, and whatever later stages need to know of them."""

    results: dict[str, Path]
    outputs: Any = None


Work = Callable[[dict[str, Any]], Path | Made]  # takes the keywords that say where it runs


class Stage(NamedTuple):
    """Work by name. ``keep`` takes the name and the ``outputs`` of each that succeeds.

    If the stage says what it ``reads``, workers that see those files each take whole works. They are sent there
    together, and what they change in themselves is lost.
    """

    works: Mapping[str, Work]
    reads: list[Path] | None = None
    keep: Callable[[str, Any], object] = lambda *_: None


class Attempt(NamedTuple):
    made: Made
    failure: str | None
    messages: list[Message]


_KILLED = (
    "Workers died each time that they took it, most likely for lack of memory. Give them more, or run it without the "
    "cluster to see the cause."
)


def _attempt(works: Mapping[str, Work], name: str, client: Any, *, quiet: bool, alone: bool = False) -> Attempt:
    """One that does not run ``alone`` shows no progress, and hands back its messages, to be shown under its name."""
    made, failure = Made({}), None
    listening: AbstractContextManager[list[Message]] = nullcontext([]) if alone else overheard()
    with listening as messages:
        try:
            found = works[name]({"client": client, "quiet": quiet or not alone})
            made = found if isinstance(found, Made) else Made({name: found})
        except Exception as error:
            failure = str(error) if isinstance(error, InputError) else repr(error)
    for summary in (read_json(path, []) for path in made.results.values() if not (alone or quiet)):
        messages += [Message(note) for note in summary["repairs"] if note not in summary.get("warnings", ())]
    return Attempt(made, failure, messages)


def _on_threads(stage: Stage, client: Any, jobs: int, quiet: bool) -> Iterator[tuple[str, Attempt]]:
    attempt = partial(_attempt, stage.works, client=client, quiet=quiet, alone=jobs == 1)
    pool = ThreadPoolExecutor(jobs)
    try:
        yield from zip(stage.works, (pool.map if jobs > 1 else map)(attempt, stage.works), strict=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _attempts(stage: Stage, files: Files, jobs: int | None, quiet: bool) -> Iterator[tuple[str, Attempt]]:
    left = dict(stage.works)
    if files.folder is not None and stage.reads is not None and files.sees(stage.reads):
        sight, job = Sight.of(files.folder, stage.reads), partial(_attempt, quiet=quiet)
        for name, answer in Jobs(files.runtime, sight, job, stage.works, jobs).run(list(left)):
            if answer is not Mishap.UNSEEN:
                del left[name]
                yield name, Attempt(Made({}), _KILLED, []) if answer is Mishap.KILLED else answer
    yield from _on_threads(Stage(left), files.runtime.client, jobs or 1, quiet)


def run_stages(
    stages: Iterable[Stage], files: Files, jobs: int | None, quiet: bool
) -> tuple[dict[str, Path], dict[str, str]]:
    """The results and the failures, by name."""
    results, failures = dict[str, Path](), dict[str, str]()
    for stage in stages:
        for name, attempt in _attempts(stage, files, jobs, quiet):
            for text, category in attempt.messages:
                tell(text if text.startswith(name) else f"{name}: {text}", category)
            if attempt.failure is None:
                results |= attempt.made.results
                stage.keep(name, attempt.made.outputs)
            else:
                failures[name] = attempt.failure
            if not quiet:
                print(f"{name}: {'failed' if name in failures else 'done'}", file=sys.stderr)
    return dict(sorted(results.items())), dict(sorted(failures.items()))
