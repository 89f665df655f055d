"""Post-processing: all that is derived from the degrees of freedom after a solve.

Read `solve_result.py` first, for what a solver hands over, and then `postprocessor.py`, which
derives everything else from that. `solution.py` and `modes.py` are the public views of it.

- Nodal stress and flux: `smoothing/`. Their error: `estimate.py`.
- Peaks: `singularities.py` finds where the true value is infinite. `peaks.py`, `peak_survey.py` and
  `hot_spots.py` find the finite maxima.
- Warnings: the files that end in `_warnings.py`.
- Output: `vtk_output.py`, `time_history.py`, and `picture.py` with `scene.py` and `render.py`.
"""
