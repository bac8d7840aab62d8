"""The figures of the brain. Each function gives the blocks of one `Sheet`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stpeb.report import text
from stpeb.report.colours import COLD_WARM, DECREASE, INCREASE, SMALL, WARM, ColourBar, Legend, Scale, opacity
from stpeb.report.findings import Findings
from stpeb.report.glass import glass_panels
from stpeb.report.scene import Rows, Scene
from stpeb.report.sheet import Block, Layer, Strip
from stpeb.report.slices import marked

_LEAST_Z_LIMIT = 4.0  # so that noise alone looks pale
_LEAST_SIGN_LIMIT = 4.0  # so that signs which are only just sure look dark
_MASK_COLOUR = "#ff4d4d"


class Estimate(NamedTuple):
    """One of several to compare: its ``values`` and the voxels that it ``declares``, both (voxels,)."""

    heading: str
    values: np.ndarray
    declares: Sequence[np.ndarray]


def _strips(rows: Rows, layer: Layer, heading: str = "", titled: bool = True) -> list[Block]:
    return [Strip(row, layer, heading * (row is rows[0]), titled) for row in rows]


def effect_scale(found: Findings, units: str) -> Scale:
    shown = found.mean[opacity(found.chance_beyond, found.probability) > 0]
    if found.magnitude is not None:
        return Scale.of(shown, f"posterior root mean square ({units})", WARM, False, 2 * abs(found.gamma))
    return Scale.of(shown, f"posterior mean effect ({units})", COLD_WARM, True, 2 * abs(found.gamma))


def _beyond(found: Findings) -> str:
    gamma, size = text.minus(text.number(float(found.gamma))), text.number(float(abs(found.gamma)))
    if found.magnitude is not None:
        return f"P(RMS > {gamma})"
    return f"P(effect > {gamma})\nor P(effect < {'−' * bool(found.gamma)}{size})"


def effect(scene: Scene, found: Findings, units: str) -> list[Block]:
    """The effect in colour, fading with its probability. The outlines are the clusters of the tables."""
    scale = effect_scale(found, units)
    colours = scale(found.mean, opacity(found.chance_beyond, found.probability))
    layer = Layer(colours, (found.is_increase, found.is_decrease))
    return [*_strips(scene.detail(found.main_voxels()), layer), ColourBar(scale, _beyond(found), found.probability)]


def glass(scene: Scene, found: Findings, units: str) -> list[Block]:
    """The clusters of the tables. Each line of sight shows its largest effect."""
    assert scene.slicer is not None
    scale, listed = effect_scale(found, units), found.is_increase | found.is_decrease
    panels = glass_panels(scene.slicer, np.where(listed, np.abs(found.mean) + np.finfo(float).tiny, 0))
    return [Strip(panels, Layer(scale(found.mean))), ColourBar(scale)]


def three_way(scene: Scene, found: Findings, units: str) -> list[Block]:
    """Where the effect is shown to be over γ, under −γ, or between them."""
    gamma, size = text.minus(text.number(float(found.gamma))), text.number(float(abs(found.gamma)))
    verdicts = {f"{'activated: ' * (found.gamma >= 0)}over {gamma}": (found.is_increase, INCREASE)}
    if found.magnitude is None:
        verdicts[f"deactivated: under {'−' * bool(found.gamma)}{size}"] = found.is_decrease, DECREASE
    if found.gamma > 0:
        verdicts[f"small: {'within ±' if found.magnitude is None else 'under '}{size}"] = found.is_small, SMALL
    verdicts["undecided"] = ~(found.is_increase | found.is_decrease | found.is_small), (0.6, 0.6, 0.6, 0.0)
    colours, entries = np.zeros((len(found.mean), 4)), {}
    for label, (chosen, colour) in verdicts.items():
        colours[chosen] = colour
        entries[f"{label} ({text.share(float(chosen.mean()))})"] = (*colour[:3], 1.0)
    heading = f"What is shown with a probability over {found.probability:.12g} ({units})"
    return [*_strips(scene.overview(found.main_voxels()), Layer(colours), heading), Legend(entries)]


def signs(scene: Scene, found: Findings, units: str) -> list[Block]:
    """The voxels whose sign is sure. The slices are the PPM's, for comparison, unless that has nothing to show."""
    assert found.signs is not None
    is_sure = found.signs.is_sure
    signed = np.sign(found.mean) * found.signs.signlogp
    label = "signlogp (−log₁₀ of the expected share of wrong signs), with the effect's sign"
    scale = Scale.of(signed[is_sure], label, COLD_WARM, True, _LEAST_SIGN_LIMIT)
    peaks = found.main_voxels() if found.increases or found.decreases else found.signs.main_voxels()
    layer = Layer(scale(signed, np.where(is_sure, 1.0, 0.0)))
    return [*_strips(scene.overview(peaks), layer), ColourBar(scale)]


def _scaled(rows: Rows, values: np.ndarray, scale: Scale) -> list[Block]:
    return [*_strips(rows, Layer(scale(values))), ColourBar(scale)]


def sd_scale(found: Findings, units: str) -> Scale:
    return Scale.of(found.sd, f"posterior sd ({units})", "viridis", signed=False)


def z_scale(z: np.ndarray) -> Scale:
    return Scale.of(z, "classical z, without smoothing or a prior", "RdBu_r", True, _LEAST_Z_LIMIT)


def uncertainty(scene: Scene, found: Findings, units: str) -> list[Block]:
    """The posterior sd, and the classical z in the same slices."""
    peaks = found.main_voxels()
    return _scaled(scene.overview(peaks), found.sd, sd_scale(found, units)) + classical(scene, found.z, peaks)


def classical(scene: Scene, z: np.ndarray, peaks: Sequence[int]) -> list[Block]:
    return _scaled(scene.overview(peaks), z, z_scale(z))


def mask(scene: Scene) -> list[Block]:
    count = len(scene.positions_mm)
    if scene.slicer is None or not scene.is_solid:
        rows = scene.overview()
    else:
        low, middle, high = np.percentile(scene.positions_mm, (15, 45, 85), axis=0, method="nearest")
        cuts = (0, middle[0]), (1, middle[1]), (2, low[2]), (2, middle[2]), (2, high[2])
        rows = [marked([scene.slicer.cut(axis, level) for axis, level in cuts], first=2)]
    return _strips(rows, Layer(np.tile([1, 0.3, 0.3, 0.12], (count, 1)), [np.ones(count, bool)], _MASK_COLOUR))


def group_checks(scene: Scene, maps: Mapping[str, np.ndarray]) -> list[Block]:
    """Maps (voxels,) by their labels."""
    scales = {label: Scale.of(values, label, "viridis", signed=False) for label, values in maps.items()}
    return [block for label, values in maps.items() for block in _scaled(scene.overview(), values, scales[label])]


def comparison(rows: Rows, estimates: Sequence[Estimate], gamma: float, units: str) -> list[Block]:
    """Several estimates of one effect, on one scale. Colour fades as the effect falls from γ to half of it."""
    every = np.concatenate([one.values[np.abs(one.values) > gamma] for one in estimates])
    scale = Scale.of(every, f"effect ({units})", COLD_WARM, True, 2 * gamma)
    blocks: list[Block] = []
    for one in estimates:
        layer = Layer(scale(one.values, np.clip(2 * np.abs(one.values) / gamma - 1, 0, 1)), one.declares)
        blocks += _strips(rows, layer, one.heading, titled=one is estimates[-1])
    return [*blocks, ColourBar(scale)]


KINDS = {"effect": effect, "glass": glass, "three-way": three_way, "signs": signs, "uncertainty": uncertainty}
