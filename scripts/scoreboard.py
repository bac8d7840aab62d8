"""Accuracy on real data: fit one part of a study, predict the other part's least-squares effect.

python scripts/scoreboard.py [STUDY ...] [--weigh-scans all|none]

R² is the mean of the plain and the noise-weighted one. The peer is the better, on each row, of
  smooth  the effect smoothed by 0, 4, 6, 8 or 12 mm, whichever scores best in hindsight
  bands   three frequency bands, each shrunk by its local energy; one setting for all data
gain   (stpeb − peer) / |peer|, the divisor being at least 0.05
slope  of the new effect on the posterior mean: 1 is right, above 1 is shrunk too far
cover  of 90% predictive intervals: in the mask, and in the 1% of voxels that are strongest after 6 mm smoothing
"""

import argparse
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import stats
from splits import FURTHER, STUDIES, Part, Split, Weights

from stpeb.temporal import abnormal

COLUMNS = {
    "stpeb": ".3f",
    "smooth": ".3f",
    "bands": ".3f",
    "gain": ".2f",
    "slope": ".2f",
    "cover": ".0%",
    "cover_top": ".0%",
}


def band_shrinkage(split: Split, effect: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each band's noise level is the effect image's own median energy in that band."""
    sd = np.exp((np.log(variance) + split.smooth(np.log(variance), 6)) / 4)
    ladder = [effect / sd, split.smooth(effect / sd, 5), split.smooth(effect / sd, 12), 0]
    total = 0
    for fine, coarse, pooling_mm in zip(ladder, ladder[1:], (8, 10, 16), strict=False):
        energy = split.smooth((fine - coarse) ** 2 * sd**2 / variance, pooling_mm)
        energy /= np.median(energy)
        total += (fine - coarse) * energy**2 / (energy**2 + 16)
    return sd * total


def score(split: Split, own: Part, other: Part, weights: Weights, maps: dict, noise: np.ndarray | None) -> dict:
    (effect, variance, _), (new, new_variance, dof) = own.least_squares(weights), other.least_squares(weights)
    mean, noise = maps["postmean"], new_variance if noise is None else noise
    weighted = 1 / (variance + new_variance)

    def r2(estimate: np.ndarray) -> float:
        return float(np.mean([1 - (w * (new - estimate) ** 2).sum() / (w * new**2).sum() for w in (1, weighted)]))

    spread = maps["postsd"] ** 2 + noise
    covered = abs(new - mean) < stats.t.ppf(0.95, dof * (spread / np.maximum(noise, 1e-30)) ** 2) * np.sqrt(spread)
    strength = abs(split.smooth(effect / np.sqrt(variance), 6))
    row = {"stpeb": r2(mean), "smooth": max(r2(split.smooth(effect, mm)) for mm in (0, 4, 6, 8, 12))}
    row["bands"] = r2(band_shrinkage(split, effect, variance))
    peer = max(row["smooth"], row["bands"])
    return row | {
        "gain": (row["stpeb"] - peer) / max(abs(peer), 0.05),
        "slope": (weighted * mean * new).sum() / max((weighted * mean**2).sum(), 1e-300),
        "cover": covered.mean(),
        "cover_top": covered[strength > np.quantile(strength, 0.99)].mean(),
        "peer": peer,
    }


def rows(split: Split) -> Iterator[dict]:
    fits = [split.fit(part) for part in split.parts[: 1 if split.is_group else 2]]
    for index, fit in enumerate(fits):
        for name, weights in split.contrasts.items():
            # A series' least-squares variance ignores serial correlation, so stpeb's own is used.
            noise = fits[1 - index][name]["variance"] if split.tr else None
            figures = score(split, split.parts[index], split.parts[1 - index], weights, fit[name], noise)
            yield {"case": f"{split.name} {name} {index + 1} → {2 - index}", **figures}


def summarise(splits: Iterable[Split]) -> dict[str, float]:
    """Prints each row. Slopes and the strongest voxels count only where a peer finds signal (R² over 0.03)."""
    table = []
    for row in (row for split in splits for row in rows(split)):
        print(f"| {row['case']}", *(f"{row[column]:{form}}" for column, form in COLUMNS.items()), "", sep=" | ")
        table.append(row)
    frame = pd.DataFrame(table)
    signal = frame[frame.peer > 0.03]
    return {
        "cases": len(frame),
        "ahead": (frame.gain >= 0).mean(),
        "median_gain": frame.gain.median(),
        "worst_gain": frame.gain.min(),
        "slope_0.7_to_1.4": signal.slope.between(0.7, 1.4).mean(),
        "cover_86_to_94": frame.cover.between(0.86, 0.94).mean(),
        "mean_cover_top": signal.cover_top.mean(),
        "worst_cover_top": signal.cover_top.min(),
    }


if __name__ == "__main__":
    known = STUDIES | FURTHER
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)} (default: {', '.join(STUDIES)})")
    parser.add_argument("--weigh-scans", choices=("all", "none"), help="instead of the abnormal ones alone")
    arguments = parser.parse_args()
    if arguments.weigh_scans:
        abnormal.is_abnormal = lambda variances: np.full(len(variances), arguments.weigh_scans == "all")
    warnings.simplefilter("ignore")
    print("| case", *COLUMNS, "", sep=" | ")
    summary = summarise(split for name in arguments.names or STUDIES for split in known[name]())
    print(", ".join(f"{name} {value:.3g}" for name, value in summary.items()))
