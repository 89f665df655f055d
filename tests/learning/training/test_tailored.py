"""Stars that depend on the query's shape, or on its material's raster."""

import subprocess
import sys
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy import ndimage

import nhcs_fem as nhcs
from nhcs_fem.analysis.reference.assembly import SkfemAssembler
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.discrete.terms.linear import RobinTerm
from nhcs_fem.learning.data.images import stream_images
from nhcs_fem.learning.fit.misfit import Misfit
from nhcs_fem.learning.recipes import SampleCounts
from nhcs_fem.learning.train import run_training
from tests.case.test_images import ENDS, wall
from tests.discrete.test_shapes import INNER, OUTER, lame_peak, sector, tube
from tests.support import LEFT, box, brief_recipe, holed, relative_mse


def blobs(seed, blur=1.5, shape=(32, 32)):
    return (
        ndimage.gaussian_filter(
            np.random.default_rng(seed).standard_normal(shape), blur, mode="wrap"
        )
        > 0
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    for seed in range(32):
        np.save(folder / f"{seed}.npy", blobs(seed))
    return str(folder / "*.npy")


def test_one_model_gives_lames_peak_for_every_bore_and_keeps_it_in_its_file(tmp_path):
    problem = tube()
    run_training(brief_recipe(get_static_solver(problem), epochs=4), problem, truth=1).model.save(
        tmp_path / "tube.safetensors"
    )
    model = nhcs.load_model(tmp_path / "tube.safetensors", problem)
    for grow, solution in zip(
        (-0.17, 0.27), model.solve_many([{"grow": -0.17}, {"grow": 0.27}]), strict=True
    ):
        assert solution.finite_peak == pytest.approx(lame_peak(1 + grow), rel=0.01)
        assert np.hypot(*solution.to_meshio().points.T[:2]).min() == pytest.approx(1 + grow)
        assert (
            abs(nhcs.solve(problem, {"grow": grow}).finite_peak / lame_peak(1 + grow) - 1) > 0.025
        )
    assert "outside the trained range" in model.solve({"grow": 0.4}).warnings[0]
    with pytest.raises(nhcs.InputError, match="inside out"):
        model.solve({"grow": 1.5})
    for refused in ({"corrector": True}, {"recipe": "paper"}, {"data": [({}, np.ones((45, 2)))]}):
        with pytest.raises(nhcs.InputError, match="move"):
            nhcs.train(problem, **refused)


def test_a_model_of_many_shapes_serves_modes_and_time():
    bore = {"where": INNER, "value": 0, "move": ["grow*x", "grow*y"]}
    tables = {
        "parameters": {"grow": {"range": [0, 0.3]}},
        "domain": {"capacity": 1},
        "time": {"end": 0.1, "step": 0.01},
    }
    tables["boundary"] = {"bore": bore, "rim": {"where": OUTER, "flux": "10*t*x"}}
    problem = nhcs.Poisson(sector(), **tables)
    fine = nhcs.Poisson(sector(), **tables, order=2, refine=1)
    query = {"grow": 0.25}
    model = run_training(
        brief_recipe(get_static_solver(problem), any_load=True), problem, truth=0
    ).model
    truth, first = nhcs.solve(fine, query).values[:45], nhcs.modes(fine, query, 3).frequencies
    assert (
        relative_mse(model.solve(query).values, truth)
        < relative_mse(nhcs.solve(problem, query).values, truth) / 2
    )
    assert model.modes(query, 3).frequencies == pytest.approx(
        first, rel=0.012
    )  # linear elements: 2.4%
    assert model.report.analysis == "transient"


def test_the_gradient_by_the_stars_slopes_is_the_losss_own():
    tables = {"parameters": {"grow": {"range": [0, 0.3]}}, "domain": {"alpha": 2, "source": "x"}}
    problem = nhcs.Helmholtz(
        sector(3, 4),
        **tables,
        boundary={"bore": {"where": INNER, "value": 0, "move": ["grow*x", 0]}},
    )
    recipe = replace(
        brief_recipe(get_static_solver(problem)),
        sample_counts=SampleCounts(3, 2, 2),
        shape_counts=SampleCounts(3, 2, 2),
        star_steps=0,
    )
    model, sets = run_training(recipe, problem, truth=0)
    misfit = Misfit(model.geometry, sets.training)
    x, step = 1e-2 * np.random.default_rng(0).standard_normal((2, misfit.variables.count))
    slope = (misfit(x + 1e-4 * step, 3)[0] - misfit(x - 1e-4 * step, 3)[0]) / 2e-4
    assert misfit(x, 3)[1] @ step == pytest.approx(slope, rel=1e-5)


def test_the_cnn_reads_an_unseen_image_and_knows_an_unlike_one(files, tmp_path):
    problem, resolved = wall(box(2, 8), files=files), wall(box(2, 8), refine=2, order=2)
    run_training(
        brief_recipe(get_static_solver(problem), True, epochs=2, batches=400), problem
    ).model.save(tmp_path / "wall.safetensors")
    model, gains = nhcs.load_model(tmp_path / "wall.safetensors", problem), []
    for query in ({"scan": blobs(seed)} for seed in range(100, 105)):
        truth, ours = nhcs.solve(resolved, query).values[:81], model.solve(query)
        gains.append(
            relative_mse(nhcs.solve(problem, query).values, truth)
            / relative_mse(ours.values, truth)
        )
        assert not any("unlike" in warning for warning in ours.warnings)
    assert model.report.corrector
    assert min(gains) > 2
    assert np.median(gains) > 4
    unlike = {
        "finer": blobs(0, 0.3),
        "coarser": np.indices((32, 32)).sum(axis=0) > 31,
        "flatter": 0.3 + 0.4 * blobs(0),
        "darker": np.zeros((32, 32)),
    }
    for word, image in unlike.items():
        assert (
            f"scan is unlike the training images, being {word}"
            in model.solve({"scan": image}).warnings[0]
        )
    larger = model.solve({"scan": np.kron(query["scan"], np.ones((2, 2)))})
    assert larger.values == pytest.approx(ours.values, abs=1e-6)
    tables = {
        "parameters": {"scan": {"field": "image"}},
        "domain": {"conductivity": "1 + 9*scan"},
        "boundary": ENDS,
    }
    script = (
        "import sys, numpy, skfem, nhcs_fem as n; mesh = skfem.MeshTri.init_tensor(*[numpy.linspace(0, 1, 9)] * 2);"
        f"n.load_model('wall.safetensors', n.Poisson(mesh, **{tables})).solve(); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_with_few_files_a_model_serves_those_alone(files, brief_training):
    problem = wall(box(2, 4), files=files.replace("*", "[12]"))
    model = nhcs.train(problem, progress=False, corrector=False)
    assert "none was held out" in model.report.warnings[0]
    assert not any(
        "unlike" in warning for warning in model.solve({"scan": 1.0 * blobs(2)}).warnings
    )
    assert "unlike" in model.solve({"scan": blobs(3)}).warnings[0]
    with pytest.raises(nhcs.InputError, match="training needs images"):
        nhcs.train(wall(box(2, 4)))


def test_no_file_is_in_two_sets(files):
    scan = wall(box(2, 2), files=files).case.parameters["scan"]
    sets = [list(islice(stream_images(scan, 2, "scan", 5, stream), 48)) for stream in (1, 2, 3)]
    assert (
        len(
            {
                image.digest
                for own, count in zip(sets, (24, 4, 4), strict=True)
                for image in own[:count]
            }
        )
        == 32
    )
    assert [image.levels.sum() for image in sets[2]] == [
        image.levels.sum() for image in sets[2][:4]
    ] * 12
    assert len({image.digest for image in sets[0]}) == 48


def random_solid(dimension):
    domain, field = (
        {"young": "exp(g)", "poisson": "0.3 + 0.1*tanh(g)"},
        {"g": {"field": "gaussian", "length": 0.1}},
    )
    held = {"left": {"where": LEFT, "displacement": [0] * dimension}}
    return nhcs.Elasticity(holed(dimension, 5), parameters=field, domain=domain, boundary=held)


def test_scikit_fems_matrices_of_single_cells_add_up_to_its_whole_one():
    d = get_static_solver(problem := random_solid(2), 2).discretisation
    given = (
        d.evaluate_data(d.check_queries(problem.sample(1))).material[..., 0],
        RobinTerm(d.robin_trace, np.zeros(0)),
    )
    assembler = SkfemAssembler(d)
    whole, by_cells = (assembler.stiffness(*given).blocks.data for _ in range(2))
    assert assembler._element_matrices
    assert by_cells == pytest.approx(whole, abs=1e-12)
