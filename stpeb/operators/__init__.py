"""The model's operators on masked voxel grids, as SciPy's ``LinearOperator``. ``docs/operators.md`` has an example."""

from stpeb.operators.gaussian import blurred, correlation, point_spread, prior_covariance
from stpeb.operators.grid import Grid
from stpeb.operators.kronecker import Kronecker
from stpeb.operators.spacetime import SpaceTime

__all__ = ["Grid", "Kronecker", "SpaceTime", "blurred", "correlation", "point_spread", "prior_covariance"]
