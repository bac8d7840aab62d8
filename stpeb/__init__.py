"""Spatiotemporal parametric empirical Bayes for PET and fMRI.

The names in ``__all__`` are the public interface; other subpackages are private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stpeb._version import __version__
from stpeb.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from stpeb import operators, stats
    from stpeb.hierarchy.fitting import PebFit, RemlFit, peb, reml
    from stpeb.hierarchy.levels import Level
    from stpeb.workflows.bids.command import BidsResult, bids
    from stpeb.workflows.demonstration import demo
    from stpeb.workflows.fit.command import fit
    from stpeb.workflows.group.command import group
    from stpeb.workflows.result import Result, load
    from stpeb.workflows.rethreshold import ppm

__all__ = [
    "BidsResult", "ConvergenceWarning", "InputError", "Level", "PebFit", "RemlFit", "Result", "__version__",
    "bids", "demo", "fit", "group", "load", "operators", "peb", "ppm", "reml", "stats",
]  # fmt: skip

# Imported on first use, so that `stpeb --help` and Dask workers do not load what they never call.
_HOMES = {
    "Level": "hierarchy.levels",
    **dict.fromkeys(("PebFit", "RemlFit", "peb", "reml"), "hierarchy.fitting"),
    **dict.fromkeys(("BidsResult", "bids"), "workflows.bids.command"),
    **dict.fromkeys(("Result", "load"), "workflows.result"),
    "demo": "workflows.demonstration",
    "fit": "workflows.fit.command",
    "group": "workflows.group.command",
    "ppm": "workflows.rethreshold",
}


def __getattr__(name: str) -> Any:
    if name in ("operators", "stats"):
        return import_module(f"stpeb.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'stpeb' has no attribute {name!r}")
    return getattr(import_module(f"stpeb.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
