"""The peer: nilearn's permutation test of a group mean. Arguments: images, mask, permutations, output folder."""

import sys
from pathlib import Path

import nibabel as nib
import pandas as pd
from nilearn.glm.second_level import non_parametric_inference
from scipy import stats

if __name__ == "__main__":
    source, mask, count, folder = sys.argv[1:]
    images = nib.four_to_three(nib.load(source))
    design = pd.DataFrame({"mean": [1] * len(images)})
    maps = non_parametric_inference(
        images, design_matrix=design, mask=mask, n_perm=int(count), threshold=stats.norm.sf(2.3), n_jobs=2
    )
    for name in ("logp_max_t", "logp_max_size"):
        maps[name].to_filename(Path(folder, f"{name}.nii.gz"))
