"""A law that the package does not have, added as docs/architecture.md says: one class and one weak form."""

from typing import ClassVar

import numpy as np
import pytest
from scipy import sparse

import nhcs_fem as nhcs
from nhcs_fem.case.problem import Problem
from nhcs_fem.dec.energy import EnergyForm
from nhcs_fem.dec.stars import ascending_gradients, stack_cell_blocks
from nhcs_fem.physics.conduction import Conduction
from nhcs_fem.physics.law import KeySpec
from reference_solvers import forms
from tests.support import box, relative_mse


class Grained(Conduction):
    """Conduction with one conductivity along x and another along y."""

    name, reference_form, material_keys, has_absorption = (
        "grained",
        "grained",
        ("along", "across"),
        False,
    )
    region_keys: ClassVar = {
        "along": KeySpec(required=True, low=0),
        "across": KeySpec(required=True, low=0),
        "source": KeySpec(),
    }
    material_basis = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])

    def coefficients(self, data):
        return [data("along"), data("across")]

    def energy_form(self, complex_):
        mesh = complex_.mesh
        slopes = np.pad(ascending_gradients(mesh)[:, 1:], ((0, 0), (0, 1), (0, 0))).transpose(
            0, 2, 1
        )
        root = stack_cell_blocks(complex_, 1, slopes * np.sqrt(mesh.volumes)[:, None, None])
        return EnergyForm(np.ones((len(complex_.simplices(1)), 1)), root, np.arange(2))

    def derived_field(self, name, gradient, moduli, recover):
        return (
            recover(
                -moduli.coefficients[moduli.material_index].reshape(len(gradient), -1, 2)
                * gradient[:, :, 0]
            )
            @ self.frame
        )


def grained(basis, coefficient):
    import skfem

    weak = [
        skfem.BilinearForm(lambda u, v, _, i=i: coefficient * u.grad[i] * v.grad[i])
        for i in range(2)
    ]
    return [sparse.csr_array(form.assemble(basis)) for form in weak]


class Wood(Problem, law=Grained): ...


def test_a_new_law_is_solved_checked_trained_and_swept(monkeypatch, brief_training, tmp_path):
    monkeypatch.setattr(forms, "grained", grained, raising=False)
    domain = {"along": "k", "across": 1, "source": "(k + 1) * pi^2 * sin(pi*x) * sin(pi*y)"}
    problem = Wood(
        box(2, 10, 0.2),
        parameters={"k": {"range": [2, 6]}},
        domain=domain,
        boundary={"all": {"value": 0}},
    )
    x, y, _ = np.pi * problem.mesh.points.T
    model = nhcs.train(problem, truth=0, progress=False)
    linear, reference, learned = nhcs.solve(problem), nhcs.solve_reference(problem), model.solve()
    errors = [
        relative_mse(solution.values, np.sin(x) * np.sin(y))
        for solution in (linear, reference, learned)
    ]
    assert errors[0] < 1e-3
    assert max(errors[1:]) < errors[0] / 30
    assert reference.field("flux")[:, 0] == pytest.approx(
        -4 * np.pi * np.cos(x) * np.sin(y), abs=0.6
    )
    assert nhcs.run_sweep(problem, tmp_path, samples=4, progress=False).failed == 0


def test_a_problem_is_frozen():
    with pytest.raises(AttributeError, match="frozen"):
        nhcs.Poisson(box(2, 2)).mesh = None
