"""The peer in the benchmarks: nilearn's AR(1) GLM with 6 mm smoothing, writing the same classical maps.

python nilearn_glm.py BOLD EVENTS TR CONTRAST OUT [MASK] [--report]
"""

import sys
import warnings
from pathlib import Path

import pandas as pd
from nilearn.glm.first_level import FirstLevelModel

if __name__ == "__main__":
    bold, events, tr, contrast, out, *mask = (argument for argument in sys.argv[1:] if argument != "--report")
    warnings.simplefilter("ignore")
    options = {"hrf_model": "spm", "noise_model": "ar1", "smoothing_fwhm": 6, "high_pass": 1 / 128}
    model = FirstLevelModel(t_r=float(tr), mask_img=mask[0] if mask else None, **options)
    model.fit(bold, pd.read_csv(events, sep="\t")[["onset", "duration", "trial_type"]])
    maps = model.compute_contrast(contrast, output_type="all")
    for name in ("effect_size", "effect_variance", "stat", "z_score"):
        maps[name].to_filename(Path(out, f"{name}.nii.gz"))
    if "--report" in sys.argv:
        model.generate_report(contrasts=contrast).save_as_html(Path(out, "report.html"))
