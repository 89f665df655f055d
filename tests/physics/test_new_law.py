"""A law that the package does not have, added as the manual says: one class and one weak form.

A law is a constitutive model, such as conduction or elasticity. The reference solver is
scikit-fem's independent solve of the same problem.
"""

from typing import ClassVar

import numpy as np
import pytest
import skfem
from scipy import sparse

import nhcs_fem as nhcs
from nhcs_fem.case.problem import Problem
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.dec.stars import ascending_gradients, stack_cell_blocks
from nhcs_fem.physics.conduction import Conduction
from nhcs_fem.physics.keys import KeySpec
from reference_solvers import forms
from tests.support import box, relative_mse


class Grained(Conduction):
    """Conduction on a flat mesh with a grain along x: q = −diag(along, across) grad u."""

    name = "grained"
    reference_form = "grained"
    region_keys: ClassVar = {
        "along": KeySpec(required=True, low=0),
        "across": KeySpec(required=True, low=0),
        "source": KeySpec(),
    }
    material_keys = ("along", "across")
    has_absorption = False
    material_basis = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])

    def coefficients(self, table):
        return [table("along"), table("across")]

    def energy_form(self, complex_):
        """Give each cell one row for ∂u/∂x and one for ∂u/∂y.

        Grad u = (u_1 − u_0) ∇λ_1 + (u_2 − u_0) ∇λ_2, so a triangle's third edge plays no part.
        """
        mesh = complex_.mesh
        gradient_by_edge = np.pad(ascending_gradients(mesh)[:, 1:], ((0, 0), (0, 1), (0, 0)))
        blocks = gradient_by_edge.transpose(0, 2, 1) * np.sqrt(mesh.volumes)[:, None, None]
        return EnergyForm(
            tangents=np.ones((len(complex_.simplices(1)), 1)),
            star_root=stack_cell_blocks(complex_, 1, blocks),
            term_index=np.arange(2),
        )

    def derived_field(self, name, gradient, material, recover):
        conductivities = material.coefficients[material.material_index]
        flux = -conductivities.reshape(len(gradient), -1, 2) * gradient[:, :, 0]
        return recover(flux) @ self.frame


def grained_weak_form(basis, coefficient):
    """Assemble one matrix for each term of the law, for the reference solver."""

    def assemble_term(axis):
        form = skfem.BilinearForm(lambda u, v, _: coefficient * u.grad[axis] * v.grad[axis])
        return sparse.csr_array(form.assemble(basis))

    return [assemble_term(0), assemble_term(1)]


class Wood(Problem, law=Grained):
    """A problem with the law of conduction along a grain."""


def test_a_new_law_is_solved_checked_trained_and_swept(monkeypatch, brief_training, tmp_path):
    """The source is manufactured for u = sin(πx) sin(πy). The default of k is 4."""
    monkeypatch.setattr(forms, "grained", grained_weak_form, raising=False)
    problem = Wood(
        box(2, 10, jitter=0.2),
        parameters={"k": {"range": [2, 6]}},
        domain={"along": "k", "across": 1, "source": "(k + 1) * pi^2 * sin(pi*x) * sin(pi*y)"},
        boundary={"all": {"value": 0}},
    )
    x, y, _ = problem.mesh.points.T
    exact_values = np.sin(np.pi * x) * np.sin(np.pi * y)
    exact_flux_along_x = -4 * np.pi * np.cos(np.pi * x) * np.sin(np.pi * y)

    linear_error = relative_mse(nhcs.solve(problem).values, exact_values)
    assert linear_error < 1e-3

    reference = nhcs.solve_reference(problem)
    assert relative_mse(reference.values, exact_values) < linear_error / 30
    assert reference.field("flux")[:, 0] == pytest.approx(exact_flux_along_x, abs=0.6)

    model = nhcs.train(problem, truth=0, progress=False)
    assert relative_mse(model.solve().values, exact_values) < linear_error / 30

    assert nhcs.run_sweep(problem, tmp_path, samples=4, progress=False).failed == 0


def test_a_problem_is_frozen():
    with pytest.raises(AttributeError, match="frozen"):
        nhcs.Poisson(box(2, 2)).mesh = None
