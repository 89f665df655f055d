"""The numbers that the paper publishes, in its tables of training and in its text.

Each family has one entry for each of its grids. The paper's times are those of an RTX 3050.

"The paper" is Puthli, Goswami and Chakraborty's on the Neural Hodge Corrective Solver (NHCS). A
*family* is one of its three problems. Training has two phases, one after the other.
"""

# The grids' sizes, as `benchmarks.families.paper_problem` takes them.
SIZES: dict[str, tuple[int, ...]] = {
    "poisson": (30, 35, 40, 45, 50, 64),
    "helmholtz": (30, 35, 40, 45, 50, 64),
    "plate": (30, 35, 40, 45, 50, 60),
}

# The relative mean squared error at the end of Phase 2, on that epoch's fresh samples.
ERRORS = {
    "poisson": (8.341e-3, 9.639e-3, 1.161e-2, 1.295e-2, 1.457e-2, 2.006e-2),
    "helmholtz": (5.282e-7, 5.208e-7, 3.163e-7, 2.230e-7, 3.028e-6, 1.805e-6),
    "plate": (2.597e-3, 3.012e-3, 2.473e-3, 3.315e-3, 2.248e-3, 2.008e-3),
}

# The seconds of training in Phase 1 and in Phase 2.
SECONDS = {
    "poisson": (
        (597.65, 407),
        (872.72, 625.36),
        (1197.85, 815.1),
        (1373.65, 1279.23),
        (1892.27, 2111.71),
        (4045.4, 7017.64),
    ),
    "helmholtz": (
        (590.25, 253.82),
        (708.58, 311.43),
        (1281.26, 438.67),
        (2166.07, 635.65),
        (1644.41, 1017.62),
        (4001.35, 3490.56),
    ),
    "plate": (
        (58.77, 262.52),
        (68.62, 447.77),
        (72.93, 537.76),
        (107.65, 694.6),
        (146.21, 820.62),
        (271.21, 1431.45),
    ),
}
