"""The commands and their options. Each option is a keyword of the command's Python function."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from stpeb._version import __version__
from stpeb.cli.examples import epilog
from stpeb.errors import InputError


class _Parser(argparse.ArgumentParser):
    """Leaves defaults to the Python functions, and reports a mistake in one line."""

    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today could become ambiguous with tomorrow's options.
        keywords |= {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
        super().__init__(argument_default=argparse.SUPPRESS, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


class _OnceOrTwice(argparse.Action):
    """One value, or a list if the option is repeated."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, option: Any = None) -> None:
        if self.dest in namespace:
            earlier = getattr(namespace, self.dest)
            value = [earlier, value] if isinstance(earlier, str) else [*earlier, value]
        setattr(namespace, self.dest, value)


class _UpToImages(argparse.Action):
    """Collects the values of an option of `fit` that takes several. Scans that follow them go to its IMAGE."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: Any = None) -> None:
        own = list(values)
        while len(own) > 1 and _SCANS.search(own[-1]) and ("=" not in own[-1] or Path(own[-1]).is_file()):
            if self.dest == "mesh" and own[-1].endswith((".gii", ".gii.gz")) and not _ON_A_MESH.search(own[-1]):
                break
            own.pop()
        for dest, more in ((self.dest, own), ("images", values[len(own) :])):
            setattr(namespace, dest, [*getattr(namespace, dest, ()), *more])


_SCANS = re.compile(r"\.(nii|gii|img|hdr|mg[hz]|BRIK|HEAD)(\.(gz|bz2|zst))?$", re.IGNORECASE)
_ON_A_MESH = re.compile(r"[._](func|time|bold)\.gii")
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}


def _add_figures(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("figures and tables").add_argument
    add("--background", metavar="IMAGE|mni|mean", help="anatomy (default: mni if in that space, else the mean scan)")
    add(
        "--atlas",
        metavar="IMAGE",
        action=_OnceOrTwice,
        help="numbered regions that label the peaks; names in a .tsv beside it",
    )


def _add_output(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("output").add_argument
    add("--no-report", dest="report", action="store_false", help="do not write report.html and figures/")
    add("--overwrite", action="store_true", help="replace a result in the output folder")
    add("--quiet", action="store_true", help="print errors and warnings only")


def _add_running(command: argparse.ArgumentParser, checkpoint: bool = True) -> None:
    add = command.add_argument_group("running").add_argument
    add("--workers", metavar="N", help="start a local Dask cluster on loopback (default: threads)")
    add("--scheduler", "--scheduler-file", metavar="ADDRESS|FILE", help="use a running Dask cluster")
    add("--memory-limit", metavar="SIZE", help="the most for each process, such as 4GB")
    if checkpoint:
        add("--checkpoint", metavar="DIR|none", help="where finished stages wait (default: OUT.checkpoint)")
    _add_output(command)


def _add_series(add: Callable[..., Any]) -> None:
    add("--contrast", dest="contrasts", metavar="NAME=EXPR", help="such as move=motor-baseline", **_MANY)
    add("--f-contrast", dest="f_contrasts", metavar="NAME=EXPR,EXPR", help="any of these rows", **_MANY)
    add(
        "--confound-strategy",
        metavar="NAME,...",
        help="motion, motion24, wm-csf, global, acompcor, scrub, all, none, or columns",
        **_MANY,
    )
    add("--condition-column", metavar="COLUMN", help="the events' column of conditions (default: trial_type)")
    add("--modulator", dest="modulators", metavar="COLUMN", help="adds regressors CONDITION_x_COLUMN", **_MANY)
    add("--duration", metavar="SECONDS", help="of events whose files give none (default: impulses)")
    add("--hrf", metavar="spm|glover|fir|auto|none", help="the response's shape (default: spm; none for PET frames)")
    add("--fir-length", metavar="SECONDS", help="how long a response --hrf fir covers (default: 20, or longer)")
    add("--hrf-derivatives", metavar="none|time|dispersion", help="dispersion includes time (default: none)")
    add(
        "--unit-duration",
        metavar="SECONDS",
        help="one unit for all contrasts: the response to an event this long (default: each one's conditions')",
    )
    add("--tr", metavar="SECONDS", help="repetition time (default: from the sidecar, then the header)")
    add("--start-time", metavar="SECONDS", help="time of the first scan (default: from the sidecar, else 0)")
    add("--drop-scans", metavar="N", help="leave out each run's first N scans; onsets keep their origin")
    add("--high-pass", metavar="SECONDS|none", help="cosine drift of an fMRI series (default: 128)")
    add("--scale", metavar="none|grand-mean|voxel|proportional", help="units (default: voxel for fMRI, else none)")


def _add_prior(command: argparse.ArgumentParser, priors: str, default: str) -> Callable[..., Any]:
    add = command.add_argument_group("prior").add_argument
    add("--prior", metavar=priors, help=f"the kind of prior (default: {default})")
    add("--gamma", metavar="X", help="effect size that the PPM must exceed (default: one prior sd)")
    add("--mesh", metavar="FILE", help="for GIFTI or CIFTI data: midthickness surfaces, left then right", **_MANY)
    add("--mask", metavar="IMAGE", action=_OnceOrTwice, help="voxels to analyse; twice for two GIFTI files")
    add("--gm", metavar="IMAGE|mni|none", help="grey-matter probabilities")
    add("--psf-fwhm", metavar="MM|X,Y,Z|auto", help="blur to undo (default: 0)")
    add("--prior-fwhm", metavar="MM,...", help="widths of the prior (default: from the data's smoothness)")
    return add


def _add_fit(command: argparse.ArgumentParser) -> None:
    command.add_argument("images", nargs="*", action="extend", metavar="IMAGE", help="4D runs, or 3D scans in order")
    command.register("action", "extend", _UpToImages)
    command.add_argument("--out", metavar="DIR", required=True, help="the folder to write")
    add = command.add_argument_group("design").add_argument
    add(
        "--events",
        metavar="FILE",
        help="BIDS events, or SPM's .mat, one a run; or FSL's or AFNI's [NAME=]FILE",
        **_MANY,
    )
    add("--event-units", metavar="seconds|scans", help="of SPM's condition files (default: seconds)")
    add("--design", metavar="FILE", help="a table, design.mat or X.xmat.1D with one row a scan, instead of events")
    add(
        "--feat", metavar="DIR", help="a first-level FEAT folder: its design, contrasts, mask and, without IMAGE, scans"
    )
    add("--spm", metavar="SPM.mat", help="the same, from SPM")
    add("--columns", metavar="NAME,...", help="the design's columns to use (default: all)", **_MANY)
    add("--confounds", metavar="FILE", help="tables of nuisance columns, one a run", **_MANY)
    _add_series(add)
    add("--contrasts", dest="contrast_file", metavar="FILE.con", help="FSL's t contrasts")
    add("--f-contrasts", dest="f_contrast_file", metavar="FILE.fts", help="FSL's F contrasts")
    add("--subject-column", metavar="COLUMN", help="the design's column of subjects, each of which gets a mean")
    add("--covariates", metavar="time,global", help="confounds to add for each subject", **_MANY)
    add = _add_prior(command, "adaptive|stationary|voxelwise", "adaptive")
    add("--gm-only", action="store_true", help="allow no effect outside grey matter")
    add("--prior-mean", metavar="zero|estimate", help="what the voxelwise prior shrinks towards (default: zero)")
    add("--taylor", action="store_true", help="the paper's shortcut for the voxelwise posterior variance")
    add("--basis", metavar="local|global", help="global is the paper's reduction, for a slice (default: local)")
    add("--modes", metavar="M", help="modes a tile, or in all if global (default: as needed; 64 if global)")
    add("--tile-mm", metavar="MM", help="side of a tile (default: from the data's smoothness)")
    add = command.add_argument_group("joint solution").add_argument
    add("--joint", action="store_true", help="solve all modes at once: exact evidence, cluster probabilities")
    add("--regions", metavar="IMAGE", help="numbered regions to give probabilities for; implies --joint")
    add("--draws", metavar="N", help="write N joint posterior draws; implies --joint")
    _add_figures(command)
    _add_running(command)


def _add_method(add: Callable[..., Any]) -> None:
    add("--method", metavar="ols|fixed|flame1|flame12|mcmc|peb", help="default: flame1 with variances, else ols")
    add("--design", metavar="FILE", help="a table or FSL .mat, one row an input (default: the group mean)")
    add("--columns", metavar="NAME,...", help="the design's columns to use (default: all)", **_MANY)
    add("--subject-column", metavar="COLUMN", help="the design's column of subjects, whose rows are repeated measures")
    add("--groups", metavar="FILE", help="variance groups: a table or FSL .grp")
    add("--robust", action="store_true", help="de-weight inputs where they lie far from the rest")
    add("--permutations", metavar="N", help="sign flips for family-wise p; 0 for random fields (default: 1000)")
    add("--threshold-z", metavar="Z", help="forms clusters, and tells flame12 where to sample (default: 2.3)")


def _add_group(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="DIR", required=True, help="the folder to write")
    add = command.add_argument_group("inputs").add_argument
    add(
        "--effects",
        metavar="IMAGE|DIR",
        required=True,
        help="images; folders of stpeb fit or group; or .feat and .gfeat folders",
        **_MANY,
    )
    add("--variances", metavar="IMAGE", help="one an effect", **_MANY)
    add("--dof", metavar="N|IMAGE|FILE", help="first-level degrees of freedom: one for all, or one an effect", **_MANY)
    add("--input-contrast", metavar="NAME", help="which contrast of the folders")
    add("--rescale", action="store_true", help="divide each input by its median standard error")
    add = command.add_argument_group("model").add_argument
    _add_method(add)
    add("--contrast", dest="contrasts", metavar="NAME=EXPR", help="a t contrast", **_MANY)
    add("--contrasts", dest="contrast_file", metavar="FILE.con", help="FSL's t contrasts")
    add("--f-contrast", dest="f_contrasts", metavar="NAME=EXPR,EXPR", help="an F contrast", **_MANY)
    add("--f-contrasts", dest="f_contrast_file", metavar="FILE.fts", help="FSL's F contrasts")
    add("--samples", metavar="N", help="length of each chain (default: 3000)")
    add("--seed", metavar="N", help="of the chains and the sign flips (default: 0)")
    _add_prior(command, "adaptive|stationary|none", "adaptive")
    _add_figures(command)
    _add_running(command)


def _add_ppm(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("source", metavar="DIR", help="a result's folder, or its fit.json")
    add("--contrast", metavar="NAME", help="needed if there are several")
    add("--gamma", metavar="X", help="effect size that the PPM must exceed (default: the fit's)")
    add("--probability", metavar="P", help="the PPM that a cluster's voxels must exceed (default: 0.95)")
    add("--min-voxels", metavar="N", help="the smallest cluster to list (default: 1)")
    add("--out", metavar="DIR", help="the folder to write (default: a new one inside DIR)")
    _add_figures(command)
    _add_output(command)


def _add_bids(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("bids_dir", metavar="BIDS_DIR", help="the raw data set, which has the events")
    add("out", metavar="OUT_DIR", help="the derivatives folder to write")
    add("level", metavar="participant|group")
    add("--participant-label", "--participant_label", metavar="LABEL", help="with or without sub-", **_MANY)
    add("--session-label", "--session_label", metavar="LABEL", help="with or without ses- (default: all)", **_MANY)
    add("--bids-filter", metavar="KEY=VALUE", help="such as acq=mb4, run=1,2 or rec=none", **_MANY)
    add("--task", metavar="LABEL", help="needed if there are several")
    add("--datatype", metavar="func|pet", help="default: func, unless only PET has the task")
    add("--space", metavar="LABEL[:res-N]", help="default: MNI152NLin2009cAsym, or the only one")
    add("--derivatives", metavar="DIR", help="fMRIPrep's output (default: found in BIDS_DIR/derivatives)")
    add("--model", metavar="FILE.json", help="a BIDS Stats Model, in place of the options of the design")
    add("--jobs", metavar="N", help="participants to fit at once (default: 1, or one for each thread of a cluster)")
    add = command.add_argument_group("participant level").add_argument
    _add_series(add)
    add("--covariates", metavar="time,global", help="confounds to add for each run", **_MANY)
    _add_method(command.add_argument_group("group level").add_argument)
    _add_prior(command, "PRIOR", "adaptive")
    _add_figures(command)
    _add_running(command, checkpoint=False)


def _add_demo(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="DIR", default="stpeb-demo", help="the folder (default: %(default)s)")
    command.add_argument("--voxel-mm", metavar="MM", help="voxel size (default: 2)")
    command.add_argument("--seed", metavar="N", help="seed of the simulated noise (default: 0)")
    _add_running(command)


def build_parser() -> argparse.ArgumentParser:
    description = "Maps of the probability that an effect exceeds a size that matters."
    parser = _Parser(prog="stpeb", description=description, epilog=epilog(""))
    parser.add_argument("--version", action="version", version=f"stpeb {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add, summary in (
        ("fit", _add_fit, "Fit a PET or fMRI series, and write posterior probability maps."),
        ("group", _add_group, "Combine subjects, sessions or studies by mixed effects."),
        ("ppm", _add_ppm, "Threshold a stored fit anew, and list its clusters."),
        ("bids", _add_bids, "Analyse a BIDS data set that fMRIPrep or PETPrep has processed."),
        ("demo", _add_demo, "Simulate a whole-brain PET study, fit it, and write the report."),
    ):
        add(commands.add_parser(name, help=summary, description=summary, epilog=epilog(name)))
    return parser
