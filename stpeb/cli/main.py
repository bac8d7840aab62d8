"""The ``stpeb`` command."""

import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import stpeb
from stpeb.cli.parser import build_parser
from stpeb.errors import counted
from stpeb.spelling import as_options

_LISTED_CLUSTERS = 20


def _sign_line(name: str, signs: dict[str, Any]) -> str:
    from stpeb.report import text

    if not (signs["positive"] or signs["negative"]):
        return f"{name}: no voxel has a sure sign, with at most {signs['level']:.0%} of signs expected to be wrong."
    return (
        f"{name}: the effect is surely positive in {counted(signs['positive'], 'voxel')} and surely negative in "
        f"{signs['negative']:,}; {text.wrong_share(signs['expected_wrong_share'])} of these signs are expected to be "
        "wrong."
    )


def _contrast_lines(name: str, contrast: dict[str, Any], result: "stpeb.Result", table: bool) -> Iterator[str]:
    if "peak" not in contrast:
        yield f"{name}: the F test finds {counted(contrast['fdr']['voxels'], 'voxel')} at a false discovery rate of 5%."
        return
    from stpeb.io.opening import open_image
    from stpeb.report import text
    from stpeb.workflows.result import table_columns

    peak, units = contrast["peak"], result.summary["units"]
    place = text.place(peak["position_mm"], min(open_image(result.mask, "mask", []).space.voxel_mm))
    size = "RMS of the rows" if contrast["posterior"] == "rms" else "effect"
    caution = f", in clusters of {contrast['min_voxels']} or more" * (contrast["min_voxels"] > 1)
    caution += " (flat prior: uncorrected)" * (contrast["posterior"] == "t")
    caution += " (a negative gamma does not ask for decreases; they are in peaks.tsv)" * (contrast["gamma"] < 0)
    found = "1 voxel has" if contrast["voxels_found"] == 1 else f"{contrast['voxels_found']:,} voxels have"
    yield (
        f"{name}: {found} P({size} > {contrast['gamma']:.3g}) above "
        f"{contrast['probability']:g}{caution}. The most probable is at ({place}) mm: "
        f"{peak['postmean']:.3g} +/- {peak['postsd']:.2g} ({units})."
    )
    if unit := text.unit(result.summary, contrast):
        yield f"  Its unit is {unit}."
    if "signs" in contrast:
        yield _sign_line(name, contrast["signs"])
    if table and (rows := contrast["clusters"]):
        columns = table_columns(result, name)
        yield "".join(f"{column:>12}" for column in columns)
        for row in rows[:_LISTED_CLUSTERS]:
            values = [row[column] for column in columns]
            yield "".join(f" {value:>11}" if isinstance(value, str) else f"{value:>12.5g}" for value in values)
        if len(rows) > _LISTED_CLUSTERS:
            yield f"... and {len(rows) - _LISTED_CLUSTERS} more in contrast-{name}_clusters.tsv"


def _ppm_folder(keywords: dict[str, Any]) -> Path:
    """A new folder beside the fit's files, named after what was asked."""
    source = Path(keywords["source"])
    parts = [
        f"{key.replace('_', '')}-{keywords[key]}"
        for key in ("contrast", "gamma", "probability", "min_voxels")
        if key in keywords
    ]
    for key in ("background", "atlas"):
        if given := keywords.get(key):
            parts.append(f"{key}-{Path(given if isinstance(given, str) else given[0]).name.split('.')[0]}")
    folder, stem = (source.parent, source.name.removesuffix("fit.json")) if source.is_file() else (source, "")
    return folder / (stem + "_".join(["ppm", *parts]))


@contextmanager
def _orderly_termination() -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that scratch files and a local cluster go with the process."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(number: int, _: Any) -> None:
        raise KeyboardInterrupt(number)

    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, or 2 for bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack γ, or the letters of a file name
    try:
        keywords = vars(build_parser().parse_args(arguments))
        if (command := keywords.pop("command")) == "ppm":
            keywords.setdefault("out", _ppm_folder(keywords))
        with warnings.catch_warnings(), _orderly_termination(), as_options():
            warnings.filterwarnings("default", module="stpeb")
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            result = getattr(stpeb, command)(**keywords)
    except stpeb.InputError as error:
        print(f"stpeb: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print("stpeb: interrupted. If it left checkpoints, the same command resumes from them.", file=sys.stderr)
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    if command == "bids":
        for name, cause in result.failures.items():
            print(f"stpeb: error: {name}: {cause}", file=sys.stderr)
        if not keywords.get("quiet"):
            print(f"{keywords['out']} has {counted(len(result.results), 'result')}; {len(result.failures)} failed.")
        return 2 if result.failures else 0
    if not keywords.get("quiet"):
        contrasts = result.summary["contrasts"].items()
        lines = [line for name, own in contrasts for line in _contrast_lines(name, own, result, command == "ppm")]
        written = Path(keywords["out"], "report.html" if keywords.get("report", True) else "")
        print("\n".join([*lines, f"Wrote {written}\n"]), end="")  # at once, so that `| head` breaks no pipe
    return 0
