"""The contents of this module are in `stopping_rule` and `refinement`."""

from nhcs_fem.linalg.refinement import ROUND_OFF_WARNING_FACTOR as ROUND_OFF_WARNING_FACTOR  # moved
from nhcs_fem.linalg.refinement import DirectInverse as DirectInverse  # moved
from nhcs_fem.linalg.refinement import LinearSolveResult as LinearSolveResult  # moved
from nhcs_fem.linalg.refinement import refine_until_converged as refine_until_converged  # moved
from nhcs_fem.linalg.stopping_rule import (
    CONSTANT_FIELD_THRESHOLD as CONSTANT_FIELD_THRESHOLD,  # moved
)
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE as DEFAULT_TOLERANCE  # moved
from nhcs_fem.linalg.stopping_rule import FORCE_TOLERANCE_FACTOR as FORCE_TOLERANCE_FACTOR  # moved
from nhcs_fem.linalg.stopping_rule import StoppingRule as StoppingRule  # moved
from nhcs_fem.linalg.stopping_rule import StoppingThresholds as StoppingThresholds  # moved
from nhcs_fem.linalg.stopping_rule import check_tolerance as check_tolerance  # moved
from nhcs_fem.linalg.stopping_rule import (
    variation_and_magnitude as variation_and_magnitude,  # moved
)
