"""Recipes: which weights move, under which loss, for how long."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.case.formulas.expressions import UNKNOWN
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.images import finest_image_shape
from nhcs_fem.learning.geometry.model_geometry import Conditioning, FixedSteps
from nhcs_fem.learning.geometry.raster import is_structured
from nhcs_fem.learning.geometry.raster_features import RasterSpec
from nhcs_fem.utils.errors import InputError

# force: L(u*) − f. weighted: P times that. unrolled: the error after the steps. misfit: that of readings.
Loss = Literal["force", "rms force", "weighted", "unrolled", "misfit"]

STAR_STEPS = 150
SHAPES, HELD_OUT_SHAPES = (
    (24, 64),
    {2: (8, 24), 3: (6, 12)},
)  # the fewest and most to train on; and by dimension
MOST_TRAITS = 48  # a shape's parameters: each needs a solve, and a matrix in every cell
SCANNER_STEPS, SCANNED_UP_TO = 7_000, 4_000  # and the strains in all, beyond which it takes fewer
PER_LENGTH = 4  # pixels of a random field's raster
PIXEL_WORK, PIXEL_SAMPLES = (
    3e7,
    (96, 512),
)  # the truth's unknowns in all the samples; the fewest and most of those
FULL_BUDGET_UP_TO = 8_000  # unknowns; larger problems take fewer steps, in proportion to 1 / √size


@dataclass(frozen=True)
class Plateau:
    """Multiply the rate by `factor` after `patience` epochs that did not beat the best by `threshold`."""

    threshold: float
    floor: float
    factor: float = 0.8
    patience: int = 2


@dataclass(frozen=True)
class Stage:
    """A run of AdamW. After each epoch the model is validated through the query path."""

    phase: int
    loss: Loss
    rates: dict[str, float]  # by group of parameters
    epochs: int
    batches: int  # in an epoch
    adds_corrector: bool = False
    gain: float = 1.0  # by which it must beat the earlier stages to be kept
    plateau: Plateau | None = None

    @property
    def title(self) -> str:
        return f"Phase {self.phase}: {next(iter(self.rates))}, {self.loss}"


@dataclass(frozen=True)
class Recipe:
    """With `fixed_steps` it is the paper's: fresh samples each epoch, plain losses and no annealing."""

    name: str
    stages: tuple[Stage, ...]
    sample_counts: tuple[int, int, int] = (0, 0, 0)  # to train on, to validate on, and to report on
    batch: int = 16
    fixed_steps: FixedSteps | None = None
    full: bool = False  # whether it has full stars and a read-out, and stands for the real part
    star_steps: int = 0  # of L-BFGS on those, before the stages
    force_corrector: bool = False  # on the CNN, whatever it gains
    any_load: bool = False
    tailoring: Conditioning | None = None
    shape_counts: tuple[int, ...] = ()  # how many each set's samples share, if the shape varies
    scanner_steps: int = 0  # of AdamW on the material's CNN, after the stars


def beyond_the_paper(d: Discretisation) -> str:
    """A feature that its diagonal stars and its corrector do not have, if there is one."""
    features = {
        "axisymmetry": d.law.coordinate_system.is_axisymmetric,
        "an anisotropic material": not d.law.is_diagonal,
        "thermal strain": d.case.has_thermal_strain,
        "periodic faces or slanted rollers": d.affine_constraints.multi_point,
        "a free body": d.null_space,
    }
    return next((name for name, has in features.items() if has), "")


def default_recipe(
    classical: StaticSolver, corrector: bool | None = None, any_load: bool = False
) -> Recipe:
    """The full stars first. The paper's two phases then add the CNN: if asked to, or on a grid, where it can pay."""
    d = classical.discretisation
    parameters = [p for p in d.case.parameters.values() if p.varies]
    random = any(p.is_field for p in parameters)
    samples = (int(np.clip(16 * len(parameters), 48, 256)), 16, 32)
    if not d.law.is_diagonal and d.case.material_parameters:  # it has more materials
        samples = (min(2 * samples[0], 256), 24, 32)
    if any_load or (d.case.is_incremental and d.dofs_per_node > 1):
        samples = (384, 32, 64)
    elif (
        d.case.is_incremental
    ):  # each is an instant; those of a material that depends on u need a matrix each
        samples = (
            48 if d.case.depends_on(UNKNOWN, [*d.law.matrix_keys, "transfer"]) else 192,
            16,
            16,
        )
    elif random:
        samples = (512 if classical.operator.is_affine else 256, 48, 64)
    share = min(1, np.sqrt(FULL_BUDGET_UP_TO / d.dof_count))

    def batches(count: int) -> int:
        return max(round(count * share), 10)

    plain = Recipe(
        "default", (), samples, full=True, star_steps=batches(STAR_STEPS), any_load=any_load
    )
    if d.case.moves:
        return _for_shapes(d, plain, corrector)
    if corrector is not False and (lens := _lens(d)):
        return _for_rasters(
            d, replace(plain, tailoring=Conditioning(lens=lens), force_corrector=bool(corrector))
        )
    if feature := beyond_the_paper(d):
        if corrector:
            raise InputError(
                f"{d.case.message_prefix}the corrector cannot be combined with {feature}. Leave it out."
            )
        return _for_pixels(d, plain)
    on_grid = is_structured(d.mesh)
    each = 100 if on_grid else 50  # elsewhere the CNN soon has all that it can gain
    first = {"corrector": 3e-3, "output": 3e-3, "shared": 3e-4}
    second = dict.fromkeys(("corrector", "output", "stars"), 1e-4)
    phases = (
        Stage(1, "weighted", first, 6, batches(each), adds_corrector=True, gain=2),
        Stage(2, "unrolled", second, 4, batches(each // 2)),
    )
    stages = (
        phases
        if (on_grid and not (any_load or d.case.is_incremental) if corrector is None else corrector)
        else ()
    )
    recipe = replace(
        plain, stages=stages, batch=16 if random or any_load else 8, force_corrector=bool(corrector)
    )
    return _for_pixels(d, recipe)


def _for_shapes(d: Discretisation, recipe: Recipe, corrector: bool | None) -> Recipe:
    """Each shape costs a solve of its own, which a few loads may share."""
    case, varying = d.case, {name: p for name, p in d.case.parameters.items() if p.varies}
    if corrector:
        raise InputError(
            f"{case.message_prefix}a CNN needs one raster, and move changes it. Leave the corrector out."
        )
    traits = tuple(
        (name, p.low, p.high)
        for name, p in varying.items()
        if name in case.shape_parameters and not p.is_field
    )
    if len(traits) > MOST_TRAITS:
        raise InputError(
            f"{case.message_prefix}{len(traits)} parameters change the shape; a model takes at most {MOST_TRAITS}."
        )
    body = varying.keys() & (case.shape_parameters | case.material_parameters)
    shapes = int(np.clip(8 * len(body), *SHAPES)), *HELD_OUT_SHAPES[d.mesh.dimension]
    loads = 1 if body == varying.keys() else 4
    generic = recipe.any_load or case.is_incremental or any(p.is_field for p in varying.values())
    samples = (
        recipe.sample_counts
        if generic
        else (loads * shapes[0], min(loads, 2) * shapes[1], min(loads, 2) * shapes[2])
    )
    recipe = replace(
        recipe,
        sample_counts=samples,
        shape_counts=tuple(map(min, shapes, samples)),
        tailoring=Conditioning(traits),
    )
    return _for_pixels(d, recipe)


def _lens(d: Discretisation) -> RasterSpec | None:
    """For a material with a field that differs from query to query, and that does not depend on u."""
    case = d.case
    fields = [case.parameters[name] for name in case.parameters_in(d.law.material_keys)]
    differs = any(p.correlation_length or len(p.files or ()) > 1 for p in fields)
    if not differs or d.mesh.is_surface_in_space or case.depends_on(UNKNOWN, d.law.matrix_keys):
        return None
    wanted = [
        PER_LENGTH * d.mesh.bounding_box[1] / p.correlation_length
        for p in fields
        if p.correlation_length
    ]
    if any(p.is_image for p in fields):
        wanted.append(np.array(finest_image_shape(case)))
    return RasterSpec.choose(d, np.max(wanted, axis=0))


def _for_pixels(d: Discretisation, recipe: Recipe) -> Recipe:
    """As many samples as a truth that resolves an image can afford."""
    if not (pixels := finest_image_shape(d.case)):
        return recipe
    count = int(
        np.clip(PIXEL_WORK / (np.prod(pixels) * 2 ** len(pixels) * d.dofs_per_node), *PIXEL_SAMPLES)
    )
    count = count if recipe.scanner_steps else min(count, recipe.sample_counts[0])
    samples = count, min(recipe.sample_counts[1], 16), min(recipe.sample_counts[2], 32)
    return replace(
        recipe, sample_counts=samples, shape_counts=tuple(map(min, recipe.shape_counts, samples))
    )


def _for_rasters(d: Discretisation, recipe: Recipe) -> Recipe:
    steps = round(
        SCANNER_STEPS
        * min(1, np.sqrt(SCANNED_UP_TO / (len(d.mesh.cells) * len(d.law.strain_operator))))
    )
    return _for_pixels(
        d, replace(recipe, sample_counts=(recipe.sample_counts[0], 24, 64), scanner_steps=steps)
    )


def data_recipe() -> Recipe:
    """One factor a cell first. The other weights may join only if the held-out readings clearly gain."""
    stages = (
        Stage(2, "misfit", {"material": 5e-2}, 20, 40),
        Stage(2, "misfit", {"stars": 2e-3}, 10, 30, gain=1.2),
    )
    return Recipe("data", stages, batch=32)


# Jacobi sweeps, steps, ε; epochs of each phase; rate; each phase's plateau
_PAPER = {
    "poisson": ((30, 20, 2.5e-5), (120, 60), 1e-2, (Plateau(0.1, 5e-6), Plateau(0.02, 1e-5))),
    "helmholtz": ((30, 20, 1.5e-2), (120, 30), 1e-2, (Plateau(0.1, 5e-6), Plateau(0.02, 1e-5))),
    "elasticity": ((0, 7, 0.1), (500, 1000), 1e-4, (None, None)),
}
_PAPER_SAMPLES, _PAPER_BATCH = 512, 8
_HELMHOLTZ_CELLS = 3.8  # the paper states no scaling; near this stability limit, its ε does best
_STABLE = 1.9  # ε times the largest eigenvalue


def paper_recipe(
    classical: StaticSolver, corrector: bool | None = None, any_load: bool = False
) -> Recipe:
    """Algorithms 1 and 2 with the paper's table of settings. ε is cut only where it would diverge."""
    d, operator = classical.discretisation, classical.operator
    if d.case.moves:
        raise InputError(
            f"{d.case.message_prefix}the paper's recipe serves one shape. Remove move, or take the default recipe."
        )
    physics, mesh = d.law.name, d.mesh
    (jacobi, steps, step_size), epochs, rate, plateaus = _PAPER[physics]
    spacing = float(np.median(mesh.vertex_volumes) ** (1 / mesh.dimension))
    lengths = {
        "poisson": np.ptp(mesh.coordinates, axis=0).max(),
        "helmholtz": _HELMHOLTZ_CELLS * spacing,
        "elasticity": spacing,
    }
    length = float(lengths[physics])
    unit = operator.tangent(
        np.tile([1.0, d.dofs_per_node > 1], (d.material_count, 1)), np.zeros(len(d.robin_vertices))
    )
    bound = (
        abs(unit.blocks.to_csr()).sum(axis=1) / operator.unit_mass.diagonal.repeat(d.dofs_per_node)
    )[d.free_dofs].max(initial=1e-300)
    largest = bound * length**2 / (2 - 1 / d.dofs_per_node)  # Gershgorin, for a unit modulus
    first: Loss = "rms force" if physics == "elasticity" else "force"
    rates, batches = (
        {"stars": rate, "corrector": rate, "output": rate},
        _PAPER_SAMPLES // _PAPER_BATCH,
    )
    corrects = corrector is not False and not mesh.is_surface_in_space
    stages = (
        Stage(1, first, rates, epochs[0], batches, adds_corrector=corrects, plateau=plateaus[0]),
        Stage(2, "unrolled", rates, epochs[1], batches, plateau=plateaus[1]),
    )
    plan = FixedSteps(jacobi, steps, min(step_size, float(_STABLE / largest)), length)
    return Recipe(
        "paper",
        stages,
        (_PAPER_SAMPLES, 16, 64),
        _PAPER_BATCH,
        plan,
        force_corrector=bool(corrector),
    )


RECIPES: dict[str, Callable[[StaticSolver, bool | None, bool], Recipe]] = {
    "default": default_recipe,
    "paper": paper_recipe,
}
