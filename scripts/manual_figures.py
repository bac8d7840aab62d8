"""Draw the manual's pictures into docs/figures, and print the demo's scores.

python scripts/manual_figures.py [NAME ...]

Real data come only from the localizer (PDDL) and pain21 (CC0), whose terms allow it.
"""

import argparse
import io
import tempfile
import warnings
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import studies
from figures.method import diagram
from matplotlib.figure import Figure
from nilearn import datasets, surface
from nilearn.glm.first_level import FirstLevelModel
from PIL import Image
from scipy import stats

import stpeb
from stpeb.io.meshes import Hemispheres, Shape, gifti
from stpeb.report import figures
from stpeb.report.sheet import Sheet
from stpeb.report.slices import marked
from stpeb.workflows.scenes import Opened

PLACES = {"contrasts": {"places": studies.LOCALIZER["places"]}, "quiet": True}
PAIN = {kind: sorted((studies.DATA / "pain21").glob(f"{kind}_*")) for kind in ("contrast", "var")}
WIDTH_PX = 1280


@cache
def localizer() -> stpeb.Result:
    return stpeb.fit(**studies.localizer() | PLACES)


def beside_glm() -> Figure:
    """nilearn's GLM as in the benchmarks, with its effect brought to the same unit."""
    data, opened = studies.localizer(), Opened(localizer())
    options = {"hrf_model": "spm", "noise_model": "ar1", "high_pass": 1 / 128, "mask_img": opened.result.mask}
    model = FirstLevelModel(t_r=data["tr"], smoothing_fwhm=6, **options)
    model.fit(data["images"], data["events"][["onset", "duration", "trial_type"]])
    maps, found = model.compute_contrast(studies.LOCALIZER["places"], output_type="all"), opened.findings("places")
    effect = opened.values(maps["effect_size"]) * opened.result.summary["contrasts"]["places"]["response_peak"]
    z = opened.values(maps["z_score"])
    passes = stats.false_discovery_control(2 * stats.norm.sf(np.abs(z))) < 0.05
    estimates = [
        figures.Estimate(
            "A GLM with 6 mm smoothing (nilearn). Outline: not 0, at a false discovery rate of 5%",
            effect,
            [passes & (z > 0), passes & (z < 0)],
        ),
        figures.Estimate(
            f"stpeb. Outline: beyond ±{found.gamma:.2f}%, with a probability over 0.95",
            found.mean,
            [found.is_increase, found.is_decrease],
        ),
    ]
    slicer = opened.scene().slicer
    row = marked([slicer.cut(2, level) for level in (-19, -12)] + [slicer.cut(1, -16)])
    return Sheet(figures.comparison([row], estimates, found.gamma, "percent signal change")).figure


def fmri() -> Figure:
    return localizer().plot()


def gamma() -> Figure:
    opened = Opened(localizer())
    scene, peaks, blocks = opened.scene(), opened.findings("places").main_voxels(), []
    for size in (0.1, 0.5):
        strip, legend = figures.three_way(scene, Opened(stpeb.ppm(localizer(), gamma=size)).findings("places"), "")
        blocks += [strip._replace(panels=scene.overview(peaks)[0][1:6], heading=f"γ = {size}% signal change"), legend]
    return Sheet(blocks).figure


def pet() -> Image.Image:
    with tempfile.TemporaryDirectory() as folder:
        print(stpeb.demo(Path(folder, "demo"), quiet=True).summary["simulation"])
        return Image.open(io.BytesIO(Path(folder, "demo", "figures", "check-truth.png").read_bytes()))


def group() -> Figure:
    mask = studies.DATA / "pain21" / "mask.nii.gz"
    opened = Opened(stpeb.group(PAIN["contrast"], variances=PAIN["var"], rescale=True, mask=mask, quiet=True))
    shown = opened.scene(), opened.findings("mean"), opened.result.summary["units"]
    return Sheet(figures.glass(*shown)[:1] + figures.effect(*shown)[1:]).figure


def cortex() -> Figure:
    """pain21's studies, sampled onto the midthickness surfaces of fsaverage5."""
    files, meshes, inputs = datasets.load_fsaverage("fsaverage5"), [], {kind: [] for kind in PAIN}
    for side in ("left", "right"):
        pial, white = (files[name].parts[side] for name in ("pial", "white_matter"))
        middle = surface.InMemoryMesh((pial.coordinates + white.coordinates) / 2, pial.faces)
        meshes.append(Shape("", f"Cortex{side.title()}", middle.coordinates, middle.faces).image())
        for kind, paths in PAIN.items():
            options = {"n_samples": 1, "radius": 0.01, "interpolation": "nearest_most_frequent"}
            maps = [surface.vol_to_surf(path, middle, **options).ravel().astype(np.float32) for path in paths]
            inputs[kind].append(gifti(list(map(nib.gifti.GiftiDataArray, maps)), f"Cortex{side.title()}"))
    effects, variances = (Hemispheres(*inputs[kind]) for kind in PAIN)
    return stpeb.group(effects, variances=variances, mesh=meshes, rescale=True, quiet=True).plot()


def method() -> Figure:
    return diagram(studies.localizer() | PLACES, level_mm=-12)


def save(drawn: Figure | Image.Image, name: str) -> None:
    if isinstance(drawn, Figure):
        drawn.savefig(buffer := io.BytesIO(), format="png", dpi=300)
        drawn = Image.open(buffer)
    small = drawn.convert("RGB").resize((WIDTH_PX, WIDTH_PX * drawn.height // drawn.width), Image.Resampling.LANCZOS)
    small.save(Path(__file__).parents[1] / "docs" / "figures" / f"{name}.jpg", quality=88, subsampling=0)


if __name__ == "__main__":
    named = {draw.__name__.replace("_", "-"): draw for draw in (beside_glm, fmri, gamma, pet, group, cortex, method)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(named)} (default: all)")
    warnings.simplefilter("ignore")
    for name in parser.parse_args().names or named:
        save(named[name](), name)
