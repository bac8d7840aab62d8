import gallery
import numpy as np

from stpeb.cluster.runtime import Runtime
from stpeb.geometry.volume import Volume
from stpeb.spatial.bands import Bands
from stpeb.spatial.noise.energy import BandNoise


def test_the_chance_peaks_of_a_few_images_are_not_expected_of_the_next(rng):
    grid = Volume(np.ones((32, 32, 1), bool), (3, 3, 3))
    bands, images = Bands(grid, [4, 8], (4, 4, 4), (0, 0, 0)), gallery.noise(grid, rng, 203, {0: 0.5, 6: 0.5})
    truth = bands.pooled(np.mean([bands.split(image) ** 2 for image in images[3:]], axis=0))
    expected = BandNoise.measure(Runtime(), bands, images[:3], 3).expected
    assert np.log(expected / truth).std(axis=1).max() < 0.2
