"""The training data of a surrogate: queries, and the ground truth for each of them.

A *query* is one set of parameter values. Its *ground truth* is a solution by quadratic elements on
a refinement of the model's mesh, a closed form, or the user's measurements. Read `datasets` first:
it calls the other modules in order.

================  ==========================================================================
datasets          Makes the training, validation and test sets.
samples           The containers `Samples` and `Targets`, and the relative error.
sampling          Chooses the queries of each set, from the random `streams`.
images            Divides the files of an image parameter among the sets, and augments them.
mesh_levels       Chooses the meshes of the ground truth.
hot_spots         Refines the finer of those meshes at the peaks of the stress.
ground_truth      Solves the queries on such a mesh.
stress_transfer   Carries the stress from that mesh to the model's stress points.
proxy_families    Steady, linear problems that stand in for a transient or nonlinear one.
generic_loads     Random loads, for a model that must serve any load. It is helped by
                  `load_faces`, `random_fields` and `inertia_relief`.
measurements      Reads the user's own data, in place of all the above.
================  ==========================================================================
"""
