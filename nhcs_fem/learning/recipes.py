"""Recipes: which model type is trained, on how many samples, by which losses, and for how long.

A *sample* is one set of parameter values (a *query*) with its known solution. A *family* is the set
of problems that the parameters' ranges allow. The *Hodge stars* are the learned inner products that
make up the stiffness and mass matrices. The *corrector* is the CNN inside the learned operator. The
*material encoder* is the CNN that reads an image of the material. "The paper" is Puthli, Goswami
and Chakraborty, *Neural Hodge Corrective Solvers*.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from nhcs_fem.analysis.static import StaticSolver
from nhcs_fem.case.formulas.expressions import UNKNOWN
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.images import finest_image_shape
from nhcs_fem.learning.geometry.conditioning import Conditioning
from nhcs_fem.learning.geometry.raster import is_structured
from nhcs_fem.learning.geometry.raster_features import RasterSpec
from nhcs_fem.learning.models.conditioned import ConditionedModel
from nhcs_fem.learning.models.diagonal import DiagonalModel, find_feature_beyond_paper
from nhcs_fem.learning.models.full import FullModel
from nhcs_fem.learning.models.paper import PAPER_SETTINGS, PaperModel, Plateau
from nhcs_fem.learning.models.protocol import ModelType
from nhcs_fem.utils.errors import InputError

# fit/losses.py defines these. The last two are the paper's, for its phases 1 and 2.
LossName = Literal[
    "preconditioned residual", "unrolled iteration", "measurements", "forcing", "solution"
]

# These counts are heuristics, except for the paper's own. Raising one makes training slower.
# The steps of L-BFGS on the stars.
STAR_STEPS = 150
# A problem with more degrees of freedom than this takes fewer steps, in proportion to 1 / √size.
FULL_BUDGET_DOFS = 8_000
MIN_STEPS = 10
# The steps of AdamW on the material encoder. A mesh with more strains in all takes fewer.
ENCODER_STEPS = 7_000
FULL_BUDGET_STRAINS = 4_000

# A family is trained on this many samples for each parameter that varies, within these limits.
SAMPLES_PER_PARAMETER = 16
SAMPLE_COUNT_LIMITS = (48, 256)
# It has this many shapes for each parameter that changes the stiffness matrix, within these limits.
# Each shape costs a solve of its own.
SHAPES_PER_PARAMETER = 8
SHAPE_COUNT_LIMITS = (24, 64)
# The number of shapes to validate on and to test on, by the mesh's dimension.
HELD_OUT_SHAPES = {2: (8, 24), 3: (6, 12)}
# Where the loads vary too, these are the loads on each training shape and on each held-out one.
LOADS_PER_SHAPE = 4
LOADS_PER_HELD_OUT_SHAPE = 2

# A random field's raster has this many pixels to its correlation length.
PIXELS_PER_CORRELATION_LENGTH = 4
# A ground truth that resolves an image may have this many degrees of freedom in all its samples.
IMAGE_TRUTH_DOFS = 3e7
IMAGE_SAMPLE_COUNT_LIMITS = (96, 512)

# The paper draws this many fresh samples in each epoch. It states no batch size.
PAPER_SAMPLES = 512
PAPER_BATCH_SIZE = 8


class SampleCounts(NamedTuple):
    """How many samples, or how many shapes, each of the three sets has."""

    training: int
    validation: int
    test: int

    def at_most(self, limits: tuple[int, int, int]) -> "SampleCounts":
        """Lower each count to its limit."""
        return SampleCounts(*map(min, self, limits))


@dataclass(frozen=True)
class Stage:
    """One run of AdamW. After each epoch the compiled solver in `runtime` validates the model.

    Attributes
    ----------
    phase
        The phase of the paper's Algorithm 1 that it belongs to.
    loss
        What it minimises.
    rates
        The learning rate of each group of parameters that it moves.
    epochs, batches
        The number of epochs, and that of the batches in each.
    adds_corrector
        Whether the corrector joins the model in this stage.
    required_gain
        The factor by which it must beat the earlier stages, for its weights to be kept.
    is_annealed
        Whether its rates warm up and then fall to zero. Otherwise it is run as in the paper.
    plateau
        When a stage that is not annealed lowers its rates.
    """

    phase: int
    loss: LossName
    rates: dict[str, float]
    epochs: int
    batches: int
    adds_corrector: bool = False
    required_gain: float = 1.0
    is_annealed: bool = True
    plateau: Plateau | None = None

    @property
    def title(self) -> str:
        """The stage's name in the progress display and in the history."""
        first_group = next(iter(self.rates))
        return f"Phase {self.phase}: {first_group}, {self.loss}"


@dataclass(frozen=True)
class Recipe:
    """All that decides how a model is trained.

    Attributes
    ----------
    name
        The name that the report gives.
    model_type
        The kind of model that is trained.
    sample_counts
        The sizes of the training, validation and test sets.
    shape_counts
        How many shapes the samples of each set share, if the shape varies.
    star_steps
        The steps of L-BFGS on the full Hodge stars, which come first.
    encoder_steps
        The steps of AdamW on the material encoder, which come next.
    stages
        The runs of AdamW that come last.
    batch_size
        The number of samples in a batch of those runs.
    draws_fresh_samples
        Whether each epoch has new samples, as in the paper.
    force_corrector
        Whether the CNN is kept whatever it gains.
    any_load
        Whether the samples are generic loads, in place of the case's own.
    """

    name: str
    model_type: ModelType
    sample_counts: SampleCounts
    shape_counts: SampleCounts | None = None
    star_steps: int = 0
    encoder_steps: int = 0
    stages: tuple[Stage, ...] = ()
    batch_size: int = 16
    draws_fresh_samples: bool = False
    force_corrector: bool = False
    any_load: bool = False


def default_recipe(
    linear_elements: StaticSolver, corrector: bool | None = None, any_load: bool = False
) -> Recipe:
    """Fit full Hodge stars, and then a CNN where one is asked for or is likely to help.

    Parameters
    ----------
    linear_elements
        The problem's untrained solver.
    corrector
        True insists on a CNN, and False leaves it out. With None, the material encoder is tried
        on an image or a random material, and the corrector is tried on a grid.
    any_load
        Whether to train on generic loads.
    """
    discretisation = linear_elements.discretisation
    recipe = Recipe(
        name="default",
        model_type=FullModel(),
        sample_counts=_count_samples(linear_elements, any_load),
        star_steps=_affordable_steps(discretisation, STAR_STEPS),
        force_corrector=bool(corrector),
        any_load=any_load,
    )
    raster_spec = None
    if corrector is not False and not discretisation.case.moves:
        raster_spec = _choose_material_raster(discretisation)

    if discretisation.case.moves:
        recipe = _with_shapes(recipe, discretisation)
    elif raster_spec:
        recipe = _with_material_encoder(recipe, discretisation, raster_spec)
    elif _wants_corrector(discretisation, corrector, any_load):
        recipe = _with_corrector(recipe, discretisation)
    return _limit_samples_for_images(recipe, discretisation)


def _has_random_parameter(discretisation: Discretisation) -> bool:
    parameters = discretisation.case.parameters.values()
    return any(parameter.varies and parameter.is_field for parameter in parameters)


def _count_samples(linear_elements: StaticSolver, any_load: bool) -> SampleCounts:
    """Choose the sizes of the three sets, from how much the family's answers vary."""
    discretisation = linear_elements.discretisation
    case = discretisation.case
    if any_load or (case.is_incremental and case.law.is_solid):
        return SampleCounts(training=384, validation=32, test=64)
    if case.is_incremental:
        # Each sample is one instant. If the material depends on u, each needs its own matrix.
        needs_own_matrix = case.depends_on(UNKNOWN, [*discretisation.law.matrix_keys, "transfer"])
        return SampleCounts(training=48 if needs_own_matrix else 192, validation=16, test=16)
    if _has_random_parameter(discretisation):
        shares_matrices = linear_elements.operator.is_affine
        return SampleCounts(training=512 if shares_matrices else 256, validation=48, test=64)

    varying_count = sum(parameter.varies for parameter in case.parameters.values())
    count = int(np.clip(SAMPLES_PER_PARAMETER * varying_count, *SAMPLE_COUNT_LIMITS))
    if not discretisation.law.is_diagonal and case.material_parameters:
        # An anisotropic material can vary in more ways.
        _, max_count = SAMPLE_COUNT_LIMITS
        return SampleCounts(training=min(2 * count, max_count), validation=24, test=32)
    return SampleCounts(training=count, validation=16, test=32)


def _affordable_steps(discretisation: Discretisation, steps: int) -> int:
    fraction = min(1, np.sqrt(FULL_BUDGET_DOFS / discretisation.dof_count))
    return max(round(steps * fraction), MIN_STEPS)


def _wants_corrector(
    discretisation: Discretisation, corrector: bool | None, any_load: bool
) -> bool:
    """Say whether to train the corrector, and refuse one that the problem cannot have."""
    case = discretisation.case
    feature = find_feature_beyond_paper(discretisation)
    if feature and corrector:
        raise InputError(
            f"{case.message_prefix}the corrector cannot be combined with {feature}. Leave it out."
        )
    if corrector is not None:
        return corrector
    if feature or any_load or case.is_incremental:
        return False
    return is_structured(discretisation.mesh)


def _with_corrector(recipe: Recipe, discretisation: Discretisation) -> Recipe:
    """Add the paper's two phases, which train the corrector after the stars."""
    # Away from a grid, the CNN soon has all that it can gain.
    batches = 100 if is_structured(discretisation.mesh) else 50
    phase_1 = Stage(
        phase=1,
        loss="preconditioned residual",
        rates={"corrector": 3e-3, "output": 3e-3, "shared": 3e-4},
        epochs=6,
        batches=_affordable_steps(discretisation, batches),
        adds_corrector=True,
        required_gain=2,  # The corrector slows every query, so it must halve the error.
    )
    phase_2 = Stage(
        phase=2,
        loss="unrolled iteration",
        rates={"corrector": 1e-4, "output": 1e-4, "stars": 1e-4},
        epochs=4,
        batches=_affordable_steps(discretisation, batches // 2),
    )
    has_varied_samples = recipe.any_load or _has_random_parameter(discretisation)
    return replace(recipe, stages=(phase_1, phase_2), batch_size=16 if has_varied_samples else 8)


def _with_shapes(recipe: Recipe, discretisation: Discretisation) -> Recipe:
    """Make the stars depend on the shape. Each shape costs a solve, which a few loads may share."""
    case = discretisation.case
    if recipe.force_corrector:
        raise InputError(
            f"{case.message_prefix}a CNN needs one raster, and move changes it. "
            "Leave the corrector out."
        )
    model_type = ConditionedModel.for_shapes(case)

    varying = {name for name, parameter in case.parameters.items() if parameter.varies}
    changes_matrix = varying & (case.shape_parameters | case.material_parameters)
    training_shapes = int(np.clip(SHAPES_PER_PARAMETER * len(changes_matrix), *SHAPE_COUNT_LIMITS))
    shapes = SampleCounts(training_shapes, *HELD_OUT_SHAPES[discretisation.mesh.dimension])

    if recipe.any_load or case.is_incremental or _has_random_parameter(discretisation):
        samples = recipe.sample_counts
    elif changes_matrix == varying:
        samples = shapes
    else:
        samples = SampleCounts(
            training=LOADS_PER_SHAPE * shapes.training,
            validation=LOADS_PER_HELD_OUT_SHAPE * shapes.validation,
            test=LOADS_PER_HELD_OUT_SHAPE * shapes.test,
        )
    return replace(
        recipe, model_type=model_type, sample_counts=samples, shape_counts=shapes.at_most(samples)
    )


def _choose_material_raster(discretisation: Discretisation) -> RasterSpec | None:
    """Choose the encoder's raster, if a field in the material differs from query to query.

    A curved surface has no raster, and a material that depends on u is not known before the solve.
    """
    case = discretisation.case
    law = discretisation.law
    parameters = [case.parameters[name] for name in case.parameters_in(law.material_keys)]
    random_fields = [parameter for parameter in parameters if parameter.correlation_length]
    has_many_images = any(len(parameter.files or ()) > 1 for parameter in parameters)
    if not (random_fields or has_many_images):
        return None
    if discretisation.mesh.is_surface_in_space or case.depends_on(UNKNOWN, law.matrix_keys):
        return None

    _, box_sides = discretisation.mesh.bounding_box
    wanted_shapes = [
        PIXELS_PER_CORRELATION_LENGTH * box_sides / field.correlation_length
        for field in random_fields
    ]
    if any(parameter.is_image for parameter in parameters):
        wanted_shapes.append(np.array(finest_image_shape(case)))
    return RasterSpec.choose(discretisation, np.max(wanted_shapes, axis=0))


def _with_material_encoder(
    recipe: Recipe, discretisation: Discretisation, raster_spec: RasterSpec
) -> Recipe:
    """Add the CNN that reads the material's raster, and writes each cell's star."""
    strain_count = len(discretisation.mesh.cells) * len(discretisation.law.strain_operator)
    return replace(
        recipe,
        model_type=ConditionedModel(Conditioning(raster_spec=raster_spec)),
        sample_counts=SampleCounts(recipe.sample_counts.training, validation=24, test=64),
        encoder_steps=round(ENCODER_STEPS * min(1, np.sqrt(FULL_BUDGET_STRAINS / strain_count))),
    )


def _limit_samples_for_images(recipe: Recipe, discretisation: Discretisation) -> Recipe:
    """Take as many samples as a ground truth that resolves the case's images can afford."""
    image_shape = finest_image_shape(discretisation.case)
    if not image_shape:
        return recipe
    # Quadratic elements have two nodes to a pixel along each axis.
    dofs_per_sample = np.prod(image_shape) * 2 ** len(image_shape) * discretisation.dofs_per_node
    count = int(np.clip(IMAGE_TRUTH_DOFS / dofs_per_sample, *IMAGE_SAMPLE_COUNT_LIMITS))
    samples = recipe.sample_counts.at_most(SampleCounts(count, validation=16, test=32))
    if recipe.encoder_steps:
        samples = samples._replace(training=count)  # The encoder needs all that it can get.
    shapes = recipe.shape_counts.at_most(samples) if recipe.shape_counts else None
    return replace(recipe, sample_counts=samples, shape_counts=shapes)


def data_recipe() -> Recipe:
    """Fit a factor on each cell to measurements, then the other weights if they clearly help."""
    material = Stage(phase=2, loss="measurements", rates={"material": 5e-2}, epochs=20, batches=40)
    stars = Stage(
        phase=2,
        loss="measurements",
        rates={"stars": 2e-3},
        epochs=10,
        batches=30,
        required_gain=1.2,
    )
    return Recipe(
        name="data",
        model_type=DiagonalModel(),
        sample_counts=SampleCounts(0, 0, 0),  # The measurements are the samples.
        stages=(material, stars),
        batch_size=32,
    )


def paper_recipe(
    linear_elements: StaticSolver, corrector: bool | None = None, any_load: bool = False
) -> Recipe:
    """Follow the paper's Algorithm 1, with its table of settings."""
    model_type = PaperModel.for_problem(linear_elements)
    discretisation = linear_elements.discretisation
    settings = PAPER_SETTINGS[discretisation.law.name]
    phase_1 = Stage(
        phase=1,
        loss="forcing",
        rates=dict.fromkeys(("stars", "corrector", "output"), settings.learning_rate),
        epochs=settings.epochs[0],
        batches=PAPER_SAMPLES // PAPER_BATCH_SIZE,
        adds_corrector=corrector is not False and not discretisation.mesh.is_surface_in_space,
        is_annealed=False,
        plateau=settings.plateaus[0],
    )
    phase_2 = replace(
        phase_1,
        phase=2,
        loss="solution",
        epochs=settings.epochs[1],
        adds_corrector=False,
        plateau=settings.plateaus[1],
    )
    return Recipe(
        name="paper",
        model_type=model_type,
        sample_counts=SampleCounts(training=PAPER_SAMPLES, validation=16, test=64),
        stages=(phase_1, phase_2),
        batch_size=PAPER_BATCH_SIZE,
        draws_fresh_samples=True,
        force_corrector=bool(corrector),
    )


RECIPES: dict[str, Callable[[StaticSolver, bool | None, bool], Recipe]] = {
    "default": default_recipe,
    "paper": paper_recipe,
}
