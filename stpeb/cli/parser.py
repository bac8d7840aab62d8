"""The commands and their options. Each option is a keyword of the command's Python function."""

import argparse
from typing import Any, NoReturn

from stpeb._version import __version__
from stpeb.errors import InputError


class _Parser(argparse.ArgumentParser):
    """Leaves defaults to the Python functions, and reports a mistake in one line."""

    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today could become ambiguous with tomorrow's options.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _add_running(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("running").add_argument
    add("--workers", metavar="N", help="start a local Dask cluster on loopback (default: threads)")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    add("--no-report", dest="report", action="store_false", help="do not write report.html")
    add("--overwrite", action="store_true", help="replace a result in the output folder")
    add("--quiet", action="store_true", help="print errors and warnings only")


def _add_fit(command: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    command.add_argument("images", nargs="+", metavar="IMAGE", help="4D runs, or 3D scans in order")
    command.add_argument("--out", metavar="DIR", required=True, help="the folder to write")
    add = command.add_argument_group("design").add_argument
    add("--events", metavar="FILE", help="BIDS events, one file a run", **many)
    add("--design", metavar="FILE", help="a table with one row a scan, instead of events")
    add("--contrast", dest="contrasts", metavar="NAME=EXPR", required=True, help="such as move=motor-baseline", **many)
    add("--confounds", metavar="FILE", help="tables of nuisance columns, one a run", **many)
    add("--tr", metavar="SECONDS", help="repetition time (default: from the sidecar, then the header)")
    add("--high-pass", metavar="SECONDS|none", help="cosine drift of an fMRI series (default: 128)")
    add("--scale", metavar="none|grand-mean|voxel|proportional", help="units (default: voxel for fMRI, else none)")
    add = command.add_argument_group("spatial model").add_argument
    add("--mask", metavar="IMAGE", help="voxels to analyse (default: computed from the data)")
    add("--gm", metavar="IMAGE|mni|none", help="grey-matter probabilities (default: none)")
    add("--gm-only", action="store_true", help="allow no effect outside grey matter")
    add("--psf-fwhm", metavar="MM|X,Y,Z|auto", help="blur to undo, along the image's axes (default: 0)")
    add("--prior", metavar="adaptive|stationary", help="the kind of prior (default: adaptive)")
    add("--prior-fwhm", metavar="MM,...", help="widths of the prior (default: from the data's smoothness)")
    add("--gamma", metavar="X", help="effect size that the PPM must exceed (default: one prior sd)")
    add("--basis", metavar="local|global", help="global is the paper's reduction, for a slice (default: local)")
    add("--modes", metavar="M", help="modes a tile, or in all if global (default: as needed; 64 if global)")
    add("--tile-mm", metavar="MM", help="side of a tile (default: from the data's smoothness)")
    add = command.add_argument_group("joint solution").add_argument
    add("--joint", action="store_true", help="solve all modes at once: exact evidence, cluster probabilities")
    add("--regions", metavar="IMAGE", help="numbered regions to give probabilities for; implies --joint")
    add("--draws", metavar="N", help="write N joint posterior draws; implies --joint")
    _add_running(command)


def _add_demo(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="DIR", default="stpeb-demo", help="the folder (default: %(default)s)")
    command.add_argument("--voxel-mm", metavar="MM", help="voxel size (default: 2)")
    command.add_argument("--seed", metavar="N", help="seed of the simulated noise (default: 0)")
    _add_running(command)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="stpeb", description="Maps of the probability that an effect exceeds a size that matters.")
    parser.add_argument("--version", action="version", version=f"stpeb {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add, summary in (
        ("fit", _add_fit, "Fit a PET or fMRI series, and write posterior probability maps."),
        ("demo", _add_demo, "Simulate a whole-brain PET study, fit it, and write the report."),
    ):
        add(commands.add_parser(name, help=summary, description=summary))
    return parser
