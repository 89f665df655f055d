"""The incremental analyses: those that take steps in load or in time.

Each serves both ordinary finite elements and a learned operator. Every step solves equations of the
same form,

    mass_factor M (u − predictor) + internal(u) − load_factor load(t) = 0,

whose terms an `ImplicitStep` holds. Read `incremental.py` first.

- A steady, nonlinear case: `load_stepping.py`, whose supports follow `dirichlet_path.py`.
- A transient case: `time_stepping.py` chooses the steps, from `step_error.py` and
  `load_history.py`. Each is taken by a scheme with the interface in `time_scheme.py`:
  `tr_bdf2.py` for heat, and `midpoint.py` for motion.
- One step's equations: `step_solver.py` if they are linear, and otherwise `newton.py`, whose linear
  solves are in `tangents.py`.
"""
