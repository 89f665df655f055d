"""A Gaussian process through some answers: the rival of a model that has many parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize


def _kernel(a: Any, b: Any, logs: Any) -> Any:
    """A constant, a linear part and a squared exponential, with a length for each parameter."""
    a, b = a / np.exp(logs[2:]), b / np.exp(logs[2:])
    return 100 + np.exp(logs[0]) * a @ b.T + np.exp(-((a[:, None] - b) ** 2).sum(axis=2) / 2)


def gaussian_process(places: Any, answers: Any) -> Callable[[Any], Any]:
    """For places (samples, parameters) and answers (..., samples), with the hyperparameters of greatest likelihood."""
    flat, count = answers.reshape(-1, len(places)), len(places)
    mean = flat.mean(axis=1, keepdims=True)
    gram = (flat - mean).T @ (flat - mean)

    def factor(logs: Any) -> Any:
        return cho_factor(_kernel(places, places, logs) + np.exp(logs[1]) * np.eye(count))

    def surprise(logs: Any) -> float:
        own = factor(logs)
        return float(
            count * np.log(np.trace(cho_solve(own, gram))) + 2 * np.log(own[0].diagonal()).sum()
        )

    bounds = [(-8, 8), (-22, 0), *[(-1, 6)] * places.shape[1]]
    starts = ([0, -12, *[np.log(length)] * places.shape[1]] for length in (2, 6, 20))
    logs = min(
        (minimize(surprise, start, bounds=bounds) for start in starts), key=lambda found: found.fun
    ).x
    weights = cho_solve(factor(logs), (flat - mean).T).T
    return lambda place: (mean[:, 0] + weights @ _kernel(places, place[None], logs)[:, 0]).reshape(
        answers.shape[:-1]
    )
