"""A series of scans, read once."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from stpeb.io.images import Source


class Series:
    """One pass over the images hands each to ``keep``, flat in Fortran order, and leaves these summaries.

    The first ``drop`` scans of each run are passed over, and are no part of ``run_lengths``.

    Attributes
    ----------
    finite, varying : (x, y, z), true where that holds in every run
    run_means : (runs, x, y, z)
    spread : (x, y, z), the range of each voxel's values
    global_signal : (scans,), each scan's mean over the voxels above an eighth of its overall mean
    negative_share : the summed negative values over the summed positive ones
    """

    def __init__(
        self, sources: Sequence[Source], run_lengths: Sequence[int], keep: Callable[[np.ndarray], object], drop: int = 0
    ) -> None:
        self.shape, self.scans = sources[0].space.shape, sum(run_lengths)
        self.finite, self.varying = np.ones(self.shape, bool, "F"), np.ones(self.shape, bool, "F")
        self.spread = np.zeros(self.shape, np.float32, "F")
        self.run_means = np.zeros((len(run_lengths), *self.shape), np.float32)
        volumes = (volume for source in sources for volume in source.volumes())
        signal, negative, total = [], 0.0, 0.0
        for run, length in enumerate(run_lengths):
            low, high = (np.full(self.shape, end, np.float32, "F") for end in (np.inf, -np.inf))
            run_sum = np.zeros(self.shape, order="F")
            for volume in map(np.asfortranarray, islice(volumes, drop, drop + length)):
                if not (finite := np.isfinite(volume)).all():
                    self.finite &= finite | ~finite.any()  # a scan with no value at all is a blank one
                    volume = np.asfortranarray(np.where(finite, volume, 0))
                keep(flat := volume.ravel("F"))
                np.minimum(low, volume, out=low)
                np.maximum(high, volume, out=high)
                run_sum += volume
                mean = float(flat.mean())
                bright = flat[flat > mean / 8]
                signal.append(float(bright.mean()) if len(bright) else mean)
                negative, total = negative - float(np.minimum(flat, 0).mean()), total + mean
            self.varying &= high > low
            np.maximum(self.spread, high - low, out=self.spread)
            self.run_means[run] = run_sum / length
        self.global_signal = np.array(signal)
        self.negative_share = negative / max(total + negative, 1e-300)
