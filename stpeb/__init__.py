"""Spatiotemporal parametric empirical Bayes for PET and fMRI.

The names in ``__all__`` are the public interface; the subpackages are private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stpeb._version import __version__
from stpeb.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from stpeb.workflows.demonstration import demo
    from stpeb.workflows.first_level import fit
    from stpeb.workflows.result import Result

__all__ = ["ConvergenceWarning", "InputError", "Result", "__version__", "demo", "fit"]

# Imported on first use, so that `stpeb --help` and Dask workers do not load what they never call.
_HOMES = {"Result": "workflows.result", "demo": "workflows.demonstration", "fit": "workflows.first_level"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stpeb' has no attribute {name!r}")
    return getattr(import_module(f"stpeb.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
