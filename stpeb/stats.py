"""Tools for arrays beside `stpeb.reml` and `stpeb.peb`. ``docs/arrays.md`` has examples.

The docstrings cite three papers:

- Friston 2002: Friston et al., *Classical and Bayesian inference in neuroimaging: applications*.
- Friston and Penny (2003), on posterior probability maps.
- Penny and Friston (2003), *Hierarchical models*.
"""

from stpeb.hierarchy.classical import FTest, LeastSquares, TTest
from stpeb.hierarchy.components import per_condition, per_parameter, per_subject, white_plus_ar1
from stpeb.hierarchy.power import bayesian_rates, group_power
from stpeb.hierarchy.two_level import TwoLevelFit, equal_variance_peb, separable_peb, summary_statistic
from stpeb.hierarchy.voxelwise import VoxelwiseFit, voxelwise_peb

__all__ = [
    "FTest",
    "LeastSquares",
    "TTest",
    "TwoLevelFit",
    "VoxelwiseFit",
    "bayesian_rates",
    "equal_variance_peb",
    "group_power",
    "per_condition",
    "per_parameter",
    "per_subject",
    "separable_peb",
    "summary_statistic",
    "voxelwise_peb",
    "white_plus_ar1",
]
