"""Models whose Hodge stars are conditioned on an image of the material, which a CNN reads.

The Hodge stars are the learned weights from which a model builds its stiffness and mass matrices.
Here they are computed anew from each image.
"""

import subprocess
import sys
from itertools import islice

import numpy as np
import pytest
from scipy import ndimage

import nhcs_fem as nhcs
from nhcs_fem.learning.data.images import stream_images
from nhcs_fem.learning.data.streams import TEST_STREAM, TRAINING_STREAM, VALIDATION_STREAM
from tests.case.image_wall import COLD_AND_HOT_ENDS, wall
from tests.learning.helpers import train_briefly
from tests.support import box, relative_mse

IMAGE_SHAPE = (32, 32)
FILE_COUNT = 32

# This script takes the path of the wall's model file as its argument.
QUERY_WITHOUT_TORCH = f"""
import sys

import numpy as np
import skfem

import nhcs_fem as nhcs

axis = np.linspace(0, 1, 9)
problem = nhcs.Poisson(
    skfem.MeshTri.init_tensor(axis, axis),
    parameters=dict(scan=dict(field="image")),
    domain=dict(conductivity="1 + 9*scan"),
    boundary={COLD_AND_HOT_ENDS},
)
nhcs.load_model(sys.argv[1], problem).solve()
assert "torch" not in sys.modules
"""


def blobs(seed, blur=1.5):
    """Draw a Boolean image of a two-phase material. A larger `blur` gives larger blobs."""
    noise = np.random.default_rng(seed).standard_normal(IMAGE_SHAPE)
    return ndimage.gaussian_filter(noise, blur, mode="wrap") > 0


def warns_of_unlike_image(solution):
    return any("unlike" in warning for warning in solution.warnings)


@pytest.fixture(scope="module")
def scan_pattern(tmp_path_factory):
    """The glob pattern of the training images, each of which is named after its seed."""
    folder = tmp_path_factory.mktemp("scans")
    for seed in range(FILE_COUNT):
        np.save(folder / f"{seed}.npy", blobs(seed))
    return str(folder / "*.npy")


@pytest.fixture(scope="module")
def wall_model_path(scan_pattern, tmp_path_factory):
    """The file of a model with a CNN, on a mesh that is four times coarser than the images."""
    problem = wall(box(2, 8), files=scan_pattern)
    path = tmp_path_factory.mktemp("wall") / "wall.safetensors"
    train_briefly(problem, corrector=True, epochs=2, batches=400).save(path)
    return path


@pytest.fixture(scope="module")
def wall_model(wall_model_path, scan_pattern):
    return nhcs.load_model(wall_model_path, wall(box(2, 8), files=scan_pattern))


def test_the_cnn_beats_linear_elements_on_unseen_images(wall_model):
    assert wall_model.report.corrector
    problem = wall_model.problem
    vertex_count = len(problem.mesh.points)
    problem_on_pixels = wall(box(2, 8), refine=2, order=2)

    gains = []
    for seed in range(100, 105):
        query = {"scan": blobs(seed)}
        solution = wall_model.solve(query)
        assert not warns_of_unlike_image(solution)
        accurate_values = nhcs.solve(problem_on_pixels, query).values[:vertex_count]
        linear_error = relative_mse(nhcs.solve(problem, query).values, accurate_values)
        gains.append(linear_error / relative_mse(solution.values, accurate_values))
    assert min(gains) > 2
    assert np.median(gains) > 4


def test_an_image_unlike_those_in_training_gets_a_warning_that_says_how_it_differs(wall_model):
    images = {
        "finer": blobs(0, blur=0.3),
        "coarser": np.indices(IMAGE_SHAPE).sum(axis=0) > 31,
        "flatter": 0.3 + 0.4 * blobs(0),
        "darker": np.zeros(IMAGE_SHAPE),
    }
    for difference, image in images.items():
        warning = wall_model.solve({"scan": image}).warnings[0]
        assert f"scan is unlike the training images, being {difference}" in warning


def test_the_same_image_at_twice_the_resolution_gives_the_same_answer(wall_model):
    image = blobs(104)
    enlarged_image = np.kron(image, np.ones((2, 2)))
    expected = wall_model.solve({"scan": image}).values
    assert wall_model.solve({"scan": enlarged_image}).values == pytest.approx(expected, abs=1e-6)


def test_a_model_with_a_cnn_answers_without_importing_torch(wall_model_path, tmp_path):
    command = [sys.executable, "-c", QUERY_WITHOUT_TORCH, str(wall_model_path)]
    subprocess.run(command, cwd=tmp_path, check=True)


def test_a_model_trained_on_few_images_serves_only_those_images(scan_pattern, brief_training):
    problem = wall(box(2, 4), files=scan_pattern.replace("*", "[12]"))
    model = nhcs.train(problem, progress=False, corrector=False)
    assert "none was held out" in model.report.warnings[0]
    assert not warns_of_unlike_image(model.solve({"scan": blobs(2).astype(float)}))
    assert "unlike" in model.solve({"scan": blobs(3)}).warnings[0]


def test_training_without_image_files_is_refused():
    with pytest.raises(nhcs.InputError, match="training needs images"):
        nhcs.train(wall(box(2, 4)))


def test_no_image_file_is_in_two_of_the_training_validation_and_test_sets(scan_pattern):
    scan = wall(box(2, 2), files=scan_pattern).case.parameters["scan"]

    def draw_48_images(stream):
        images = stream_images(scan, axis_count=2, error_context="scan", seed=5, stream=stream)
        return list(islice(images, 48))

    training = draw_48_images(TRAINING_STREAM)
    validation = draw_48_images(VALIDATION_STREAM)
    test = draw_48_images(TEST_STREAM)

    # Each set begins with its own files, of which the two held-out sets have an eighth each.
    originals = training[:24] + validation[:4] + test[:4]
    assert len({image.digest for image in originals}) == FILE_COUNT

    # It goes on with mirrored and shifted copies, which are new images with the same grey levels.
    level_sums = [image.levels.sum() for image in test]
    assert level_sums == level_sums[:4] * 12
    assert len({image.digest for image in training}) == 48
