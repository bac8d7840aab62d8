"""How any command runs and ends: cluster, memory limit, checkpoints, output folder and notes."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from stpeb.cluster.connecting import active_client, open_runtime
from stpeb.cluster.files import Files, open_files
from stpeb.cluster.runtime import Runtime
from stpeb.core.scoring import Estimate, Score
from stpeb.errors import Alert, InputError, tell
from stpeb.flame.estimates import Estimates, Flipped, Noise
from stpeb.io.checkpoints import Checkpoint
from stpeb.io.folders import FIGURES, SUMMARY, check_destination, claimed, require_unused
from stpeb.spatial.model import Component
from stpeb.spatial.priors.prior import Prior
from stpeb.spatial.results import SpatialFit
from stpeb.workflows import options
from stpeb.workflows.result import Result

STORED_CLASSES = (Component, Estimate, Estimates, Flipped, Noise, Prior, Score, SpatialFit)


def _bytes(limit: int | str | None) -> int | None:
    try:
        if limit is None or (size := parse_bytes(limit)) >= 10**6:
            return None if limit is None else size
    except (ValueError, TypeError, AttributeError, OverflowError):
        pass
    raise InputError(f"--memory-limit is {limit!r}. Give a size with its unit, such as 4GB.")


class Running:
    """The checked options, which every command has by these names."""

    def __init__(
        self,
        workers: int | None,
        scheduler: str | None,
        client: Any,
        memory_limit: int | str | None,
        checkpoint: str | os.PathLike | None,
        out: str | os.PathLike | None,
        report: bool,
        overwrite: bool,
        quiet: bool,
    ) -> None:
        self._where = options.count("--workers", workers, 1024), scheduler, client
        options.at_most_one(**{"--workers": workers, "--scheduler": scheduler, "client": client})
        self._memory_limit, self._out = _bytes(memory_limit), out
        self._report, self._overwrite, self._quiet = report, overwrite, quiet
        self._said: set[str] = set()
        self._beside_results = None
        if out is not None:
            check_destination(Path(out), overwrite)
            self.require_room_for([f"{FIGURES}/check-mask.png"] * bool(report))  # every report has this figure
            folder = Path(out).resolve()
            inside = folder.is_dir() and not os.access(folder.parent, os.W_OK)
            self._beside_results = folder if inside else folder.parent
            if checkpoint is None:
                checkpoint = folder / "checkpoint" if inside else f"{folder}.checkpoint"
        folder_or_none = None if checkpoint is None or options.is_none(checkpoint) else Path(checkpoint)
        self.checkpoint_folder = folder_or_none
        self._beside_results = self._beside_results or (folder_or_none and folder_or_none.absolute().parent)
        self._checkpoint = None if folder_or_none is None else Checkpoint(folder_or_none, STORED_CLASSES, self.say)

    def say(self, note: str) -> None:
        if not self._quiet:
            tell(note)

    def say_new(self, notes: Sequence[str]) -> None:
        """Those not yet said. Notes on the input come first, while stopping is still cheap."""
        for note in notes:
            if note not in self._said and not isinstance(note, Alert):
                self._said.add(note)
                self.say(note)

    def protect(self, inputs: Iterable[str | os.PathLike | None]) -> None:
        """Refuse to replace a result whose maps are among the inputs."""
        for path in (Path(one).resolve() for one in inputs if one):
            if self._out is not None and path.parent == Path(self._out).resolve() and "contrast-" in path.name:
                raise InputError(f"--out {self._out} is an input's own folder; it would be lost. Choose another.")

    def require_room_for(self, names: Iterable[str]) -> None:
        """Refuse now to write files of these names over a user's own."""
        if self._out is not None:
            require_unused(Path(self._out), map(Path, names))

    @property
    def has_cluster(self) -> bool:
        return any(one is not None for one in (*self._where, active_client()))

    @contextmanager
    def claim(self) -> Iterator[None]:
        """To be held from before the long work until `finish`, so that a second command on ``out`` stops at once."""
        if self._out is None or self._beside_results is None:
            yield
            return
        with claimed(Path(self._out), "", self._beside_results):
            check_destination(Path(self._out), self._overwrite)
            yield

    def files(self, runtime: Runtime) -> AbstractContextManager[Files]:
        return open_files(runtime, self._beside_results)

    def runtime(self) -> AbstractContextManager[Runtime]:
        return open_runtime(*self._where, not self._quiet, self._memory_limit, self._checkpoint)

    def finish(self, result: Result, notes: Sequence[str] = ()) -> Result:
        """Write the result. Only then are the checkpoints let go."""
        if self._out is not None:
            result.save(self._out, report=self._report, overwrite=self._overwrite)
            for stale in sorted(Path(self._out).glob(f"ppm*/{SUMMARY}")):
                self.say(f"{stale.parent} was made from an earlier fit.")
        if self._checkpoint:
            self._checkpoint.clear()
        self.say_new(notes)
        return result
