"""The ``stpeb`` command."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import stpeb
from stpeb.cli.parser import build_parser


def _outcome(summary: dict[str, Any], keywords: dict[str, Any]) -> str:
    lines = []
    for name, contrast in summary["contrasts"].items():
        peak = contrast["peak"]
        where = ", ".join(str(round(mm)) for mm in peak["position_mm"])
        lines.append(
            f"{name}: {contrast['voxels_above_0.95']:,} voxels have P(effect > {contrast['gamma']:.3g}) above 0.95. "
            f"The most probable is at ({where}) mm: {peak['postmean']:.3g} +/- {peak['postsd']:.2g} {summary['units']}."
        )
    written = Path(keywords["out"], "report.html" if keywords.get("report", True) else "")
    return "\n".join([*lines, f"Wrote {written}"])


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, or 2 for bad input."""
    try:
        keywords = vars(build_parser().parse_args(arguments))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            result = getattr(stpeb, keywords.pop("command"))(**keywords)
    except stpeb.InputError as error:
        print(f"stpeb: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("stpeb: interrupted.", file=sys.stderr)
        return 130
    if not keywords.get("quiet"):
        print(_outcome(result.summary, keywords))
    return 0
