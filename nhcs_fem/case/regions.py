"""Reading the [domain] and [region] tables, which give each cell its material and body load.

A table is one section of a case file. [domain] applies everywhere, and each [region.GROUP] table
overrides the earlier tables on the cells of its group. A *region* is a set of cells that all get
the same formulas, so where groups overlap, one table can give rise to several regions.
"""

from typing import NamedTuple

import numpy as np

from nhcs_fem.case.subdomains import WHOLE_DOMAIN, Subdomain, find_region_groups
from nhcs_fem.case.table_parser import TableParser
from nhcs_fem.case.tables import KeyExpressions, Table, check_keys, check_table, count_entries
from nhcs_fem.utils.arrays import IndexArray
from nhcs_fem.utils.errors import InputError


class Regions(NamedTuple):
    """A partition of the mesh's cells into regions."""

    subdomains: tuple[Subdomain, ...]
    region_index: IndexArray  # (cells,) the position of each cell's region in `subdomains`


class _Layer(NamedTuple):
    """The values that result from laying one table over an earlier layer."""

    label: str
    expressions: KeyExpressions


def read_regions(parser: TableParser, domain: Table | None, region: Table | None) -> Regions:
    """Check the [domain] table and the [region] tables, and partition the cells by them."""
    mesh = parser.mesh
    layers, top_layer = _stack_layers(parser, domain, region)
    is_visible = np.bincount(top_layer) > 0
    subdomains = []
    for layer_index in np.flatnonzero(is_visible):
        label, expressions = layers[layer_index]
        cells = np.flatnonzero(top_layer == layer_index)
        _check_required_keys(parser, expressions, len(cells))
        _check_thickness(parser, expressions)
        # A single region shares the mesh's array of cells, which saves a copy.
        simplices = mesh.cells[cells] if is_visible.sum() > 1 else mesh.cells
        subdomains.append(Subdomain(label, simplices, cells, expressions))
    region_of_layer = np.cumsum(is_visible) - 1
    return Regions(tuple(subdomains), region_of_layer[top_layer])


def _stack_layers(
    parser: TableParser, domain: Table | None, region: Table | None
) -> tuple[list[_Layer], IndexArray]:
    """Lay the tables over each other in order. Return the layers, and each cell's topmost one."""
    law = parser.law
    layers = [_Layer(WHOLE_DOMAIN, _parse_domain_table(parser, domain))]
    top_layer = np.zeros(len(parser.mesh.cells), dtype=np.int64)
    for label, table in check_table(region, f"{parser.message_prefix}[region]").items():
        error_context = f"{parser.message_prefix}[region.{label}]"
        groups = find_region_groups(parser.mesh, label, error_context)
        cells = np.concatenate([group.cell_indices for group in groups])
        checked_table = check_keys(table, law.region_keys, error_context)
        expressions = parser.parse(checked_table, law.region_keys, error_context)

        # The table makes one new layer for each layer that it covers.
        covered_layers, new_layer_of_cell = np.unique(top_layer[cells], return_inverse=True)
        top_layer[cells] = len(layers) + new_layer_of_cell
        for layer_index in covered_layers:
            covered = layers[layer_index].expressions
            inherited_keys = law.inherited_keys(covered, count_entries(expressions))
            inherited = {key: covered[key] for key in inherited_keys}
            layers.append(_Layer(label, {**inherited, **expressions}))
    return layers, top_layer


def _parse_domain_table(parser: TableParser, domain: Table | None) -> KeyExpressions:
    """Parse [domain], with the law's defaults for the keys that it leaves out."""
    specs = parser.law.region_keys
    error_context = f"{parser.message_prefix}[domain]"
    defaults = {key: spec.default for key, spec in specs.items() if spec.default is not None}
    return parser.parse(defaults | check_keys(domain, specs, error_context), specs, error_context)


def _check_required_keys(parser: TableParser, expressions: KeyExpressions, cell_count: int) -> None:
    for key, spec in parser.law.region_keys.items():
        if spec.required and key not in expressions:
            raise InputError(
                f"{parser.message_prefix}{key} is missing for {cell_count} cells. "
                "Give it in [domain]."
            )


def _check_thickness(parser: TableParser, expressions: KeyExpressions) -> None:
    """Refuse a thickness other than the default of 1 on a body that has none."""
    if parser.mesh.dimension == 3:
        body_kind = "a solid"
    elif parser.law.coordinate_system.is_axisymmetric:
        body_kind = "axisymmetric"
    else:
        return
    if any(expression.text != "1.0" for expression in expressions.get("thickness", ())):
        raise InputError(
            f"{parser.message_prefix}thickness is for flat meshes, and {parser.mesh.name} is "
            f"{body_kind}. Remove it."
        )
