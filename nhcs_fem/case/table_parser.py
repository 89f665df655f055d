"""Parsing the values of the [domain], [region] and [boundary] tables, and of the initial state.

A table is one section of a case file. A *heat case* is another problem, whose solution a region
takes as its temperature.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN
from nhcs_fem.case.formulas.parameter_table import Parameter
from nhcs_fem.case.heat import CoupledTemperature, HeatCaseOpener, check_same_mesh
from nhcs_fem.case.tables import KeyExpressions, Table, check_keys, parse_expressions
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.keys import KeySpec
from nhcs_fem.physics.law import Law


@dataclass(eq=False)
class TableParser:
    """What the tables of one problem are checked against, and the parser of their values.

    Attributes
    ----------
    message_prefix
        How the problem's messages start.
    mesh
        The mesh after any uniform refinement.
    unrefined_mesh
        The mesh as it was read.
    law
        The law, which says what keys there are.
    parameters
        The parameters that formulas may use. Those of a heat case join them when a table names it.
    is_transient
        Whether the problem has a [time] table.
    open_heat_case
        Opens a heat case. Without it, a temperature can only be a formula.
    """

    message_prefix: str
    mesh: Mesh
    unrefined_mesh: Mesh
    law: Law
    parameters: dict[str, Parameter]
    is_transient: bool
    open_heat_case: HeatCaseOpener | None

    def parse(
        self, table: Table, specs: Mapping[str, KeySpec], error_context: str
    ) -> KeyExpressions:
        """Parse materials, loads or boundary conditions, which may use t and u where they apply."""
        formulas = dict(table)
        coupled = {}
        if self.open_heat_case and isinstance(formulas.get("temperature"), Mapping):
            temperature = self._couple_temperature(
                formulas.pop("temperature"), self.open_heat_case, f"{error_context} temperature"
            )
            coupled["temperature"] = (temperature,)
        expressions = parse_expressions(
            formulas,
            specs,
            self.mesh.dimension,
            self.parameters,
            error_context,
            variables_of=self._allowed_variables,
        )
        return {**expressions, **coupled}

    def parse_constant(
        self, table: Table, specs: Mapping[str, KeySpec], error_context: str
    ) -> KeyExpressions:
        """Parse values that are constant during a solve, and so may use neither t nor u."""
        return parse_expressions(table, specs, self.mesh.dimension, self.parameters, error_context)

    def _couple_temperature(
        self, table: Table, open_heat_case: HeatCaseOpener, error_context: str
    ) -> CoupledTemperature:
        """Read ``{ case = ..., reference = ... }``, and adopt the heat case's parameters."""
        table = check_keys(table, ("case", "reference"), error_context)
        heat_case = open_heat_case(table.get("case"), error_context)
        check_same_mesh(heat_case, self.unrefined_mesh, error_context)
        for name, parameter in heat_case.case.parameters.items():
            self.parameters.setdefault(name, parameter)
        reference = table.get("reference", 0)
        return CoupledTemperature(heat_case, reference, self.parameters, error_context)

    def _allowed_variables(self, key: str) -> list[str]:
        """Tell which of the time t and the unknown u a key's formulas may use."""
        law = self.law
        variables = []
        is_material = key in (*law.matrix_keys, law.mass_key)
        if self.is_transient and not is_material:
            variables.append(TIME)
        if not law.is_solid and not law.dirichlet_components([key]):
            variables.append(UNKNOWN)
        return variables
