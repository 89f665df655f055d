"""Gaussian process regression, which is the usual surrogate for a problem with many parameters.

With each parameter divided by a length scale of its own, the kernel is

    k(a, b) = 100 + w a·b + exp(-|a - b|² / 2).

The hyperparameters are stored as logarithms, in this order: the weight w, the variance of the
noise, and the length scales. All outputs share them, and they maximise the marginal likelihood.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from nhcs_fem.utils.arrays import FloatArray

# This variance is large beside that of the exponential term, so the data decide the mean level.
CONSTANT_VARIANCE = 100
LOG_WEIGHT_BOUNDS = (-8, 8)
LOG_NOISE_BOUNDS = (-22, 0)
LOG_LENGTH_BOUNDS = (-1, 6)
# The likelihood may have several maxima, so the search starts from each of these length scales.
INITIAL_LENGTHS = (2, 6, 20)
INITIAL_LOG_NOISE = -12


def fit_gaussian_process(
    inputs: FloatArray, outputs: FloatArray
) -> Callable[[FloatArray], FloatArray]:
    """Fit a Gaussian process, and return the function that gives its mean at a new input.

    Parameters
    ----------
    inputs : (samples, parameters)
        The parameters of each sample, scaled to [-1, 1].
    outputs : (..., samples)
        The quantities to predict. A prediction has their shape, without the last axis.
    """
    flat_outputs = outputs.reshape(-1, len(inputs))
    mean = flat_outputs.mean(axis=1)
    deviations = flat_outputs - mean[:, None]
    hyperparameters = _maximise_likelihood(inputs, gram=deviations.T @ deviations)
    weights = cho_solve(_factorise_covariance(inputs, hyperparameters), deviations.T).T

    def predict(new_input: FloatArray) -> FloatArray:
        covariances = _evaluate_kernel(inputs, new_input[None], hyperparameters)[:, 0]
        return (mean + weights @ covariances).reshape(outputs.shape[:-1])

    return predict


def _evaluate_kernel(a: FloatArray, b: FloatArray, hyperparameters: FloatArray) -> FloatArray:
    """Return the kernel between each row of a and each row of b."""
    log_weight = hyperparameters[0]
    lengths = np.exp(hyperparameters[2:])
    a = a / lengths
    b = b / lengths
    linear_term = np.exp(log_weight) * a @ b.T
    squared_distances = ((a[:, None] - b) ** 2).sum(axis=2)
    return CONSTANT_VARIANCE + linear_term + np.exp(-squared_distances / 2)


def _factorise_covariance(
    inputs: FloatArray, hyperparameters: FloatArray
) -> tuple[FloatArray, bool]:
    """Return the Cholesky factor of the samples' covariance, as `cho_solve` takes it."""
    log_noise = hyperparameters[1]
    noise = np.exp(log_noise) * np.eye(len(inputs))
    return cho_factor(_evaluate_kernel(inputs, inputs, hyperparameters) + noise)


def _maximise_likelihood(inputs: FloatArray, gram: FloatArray) -> FloatArray:
    """Return the best hyperparameters, given the inner products of the centred samples."""
    sample_count, parameter_count = inputs.shape

    def negative_log_likelihood(hyperparameters: FloatArray) -> float:
        # The outputs' overall variance is at its optimum here, and constants are left out.
        factor, is_lower = _factorise_covariance(inputs, hyperparameters)
        misfit = np.trace(cho_solve((factor, is_lower), gram))
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        return float(sample_count * np.log(misfit) + log_determinant)

    bounds = [LOG_WEIGHT_BOUNDS, LOG_NOISE_BOUNDS] + [LOG_LENGTH_BOUNDS] * parameter_count
    searches = []
    for length in INITIAL_LENGTHS:
        initial_guess = [0, INITIAL_LOG_NOISE] + [np.log(length)] * parameter_count
        searches.append(minimize(negative_log_likelihood, initial_guess, bounds=bounds))
    return min(searches, key=lambda search: search.fun).x
