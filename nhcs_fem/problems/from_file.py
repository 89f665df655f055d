"""Loading a case file, and building the problem that it describes, of any physics.

"Load" is the verb here. Nothing in this module concerns applied loads or load cases.
"""

from pathlib import Path

from nhcs_fem.case.file import CaseFile
from nhcs_fem.case.problem import Problem
from nhcs_fem.problems.elasticity import Elasticity
from nhcs_fem.problems.scalar import Helmholtz, Poisson
from nhcs_fem.utils.files import PathLike

# The problem class for each value of a case file's key `physics`.
PHYSICS: dict[str, type[Problem]] = {
    problem_class.physics: problem_class for problem_class in (Poisson, Helmholtz, Elasticity)
}


def load_case(path: PathLike) -> Problem:
    """Read a case file and the mesh that it names, and return the problem that it describes.

    A case file is TOML. Its key ``physics`` chooses the equation, and so the problem's class::

        poisson       −div(k grad u) = f
        helmholtz     −div(k grad u) + α u = f
        elasticity    −div σ(u) = b

    A positive α gives reaction-diffusion, and a negative one gives time-harmonic waves. The file's
    other keys and tables (sections) are the arguments of that class. The paths in it, of the mesh,
    of images and of another case file that gives a temperature, are relative to the case file.

    Parameters
    ----------
    path
        The case file.

    Returns
    -------
    Poisson, Helmholtz or Elasticity
        The problem. Its error messages start with the file's name.

    Raises
    ------
    InputError
        If the case file or the mesh cannot be read, or a table is wrong or does not fit the mesh.

    Examples
    --------
    The conductivity k is 1 by default, so u = 4 x in this wall.

    >>> from pathlib import Path
    >>> import skfem
    >>> import nhcs_fem as nhcs
    >>> skfem.MeshTri().refined(2).save("square.vtk")
    >>> _ = Path("wall.toml").write_text('''
    ... mesh = "square.vtk"
    ... physics = "poisson"
    ... boundary.cold = { where = "x <= 0", value = 0 }
    ... boundary.heated = { where = "x >= 1", flux = 4 }
    ... ''')
    >>> problem = nhcs.load_case("wall.toml")
    >>> problem.physics
    'poisson'
    >>> print(nhcs.solve(problem).values.max().round(6))
    4.0
    """
    return read_case_file(Path(path)).problem()


def read_case_file(path: Path) -> CaseFile:
    """Read a case file of any physics, but not yet its mesh."""
    return CaseFile.read(path, PHYSICS)
