"""Building the torch module of a model of any type, from its weights."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from nhcs_fem.learning.models.paper import PaperModel
from nhcs_fem.nn.model import BUILT_IN_CNN, NHCS, Blueprint
from nhcs_fem.nn.paper import PaperNHCS


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw initial weights from a seed, and leave torch's global random state as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        yield


def build_module(blueprint: Blueprint, *, with_corrector: bool, seed: int = 0) -> NHCS:
    """Build the module of any model type. The seed gives the layers that the weights lack."""
    module_class = PaperNHCS if isinstance(blueprint.model_type, PaperModel) else NHCS
    with seeded(seed):
        return module_class(blueprint, corrector=BUILT_IN_CNN if with_corrector else None)
