"""The penalised loss −log L(θ) + Σ ((θᵢ − mᵢ)/sᵢ)²/2 as a function of one vector θ, and its minimisation by L-BFGS."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from dnsgp.learning.estimate import EFFECTS, LOG_AMPLITUDE, LOG_LENGTHS, LOG_NOISE, SCALARS, SHEARS, Parameters
from dnsgp.learning.likelihood import Prediction, Terms
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.splines import Splines
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, make_sites

# The typical length along an axis is at most this many times the data's extent.
LONGEST = 2.0
_LARGEST_SHEAR = 20.0
# The prior standard deviation of a spline coefficient of log a, at every level.
_LAYER_STD = 0.45
# Weak priors, which matter only when the data says little: amplitude, noise, length, shears.
_PRIOR_MEAN = np.array([0.0, np.log(0.2), *[np.log(0.2)] * 3, 0.0, 0.0, 0.0])
_PRIOR_STD = np.array([2.0, 3.0, *[2.0] * 3, 1.0, 1.0, 1.0])
_ASPECT_STD = 1.0
# Keeps the small matrices positive definite when the given noise is zero. Relative to the variance.
_JITTER = 1e-9


def free_scalars(problem: LearningProblem) -> np.ndarray:
    """Which of an estimate's scalars are learned."""
    free = np.zeros(SCALARS, dtype=bool)
    free[LOG_AMPLITUDE] = "amplitude" not in problem.given
    free[LOG_NOISE] = problem.noise_variance is None
    free[LOG_LENGTHS][: problem.lengths] = True
    free[SHEARS][: problem.shears] = True
    return free


def first_guess(problem: LearningProblem, nu: float) -> Parameters:
    """A model of moderate noise, with a length between the spacing of the points and their extent."""
    scalars = np.zeros(SCALARS)
    scalars[LOG_NOISE] = np.log(0.2)
    scalars[LOG_LENGTHS] = np.log(min(np.sqrt(problem.spacing), 0.5))
    return Parameters(nu, np.where(free_scalars(problem), scalars, 0.0))


def _scalar_penalty(scalars: np.ndarray, problem: LearningProblem) -> tuple[float, np.ndarray]:
    scores = (scalars - _PRIOR_MEAN) / _PRIOR_STD * free_scalars(problem)
    penalty, gradient = np.sum(scores**2) / 2, scores / _PRIOR_STD
    # The shears' prior has heavy tails, because a thin diagonal structure needs large ones.
    penalty += np.sum(np.log1p(scores[SHEARS] ** 2) - scores[SHEARS] ** 2 / 2)
    gradient[SHEARS] *= 2 / (1 + scores[SHEARS] ** 2)
    if problem.lengths:
        logs = scalars[LOG_LENGTHS][: problem.lengths]
        aspect = (logs - logs.mean()) / _ASPECT_STD
        # A field shorter than the spacing cannot be told from noise, so noise is to explain it.
        shortfall = max(np.log(min(2 * problem.spacing, 0.2)) - logs.mean(), 0.0)
        penalty += np.sum(aspect**2) / 2 + 2 * shortfall**2
        gradient[LOG_LENGTHS][: problem.lengths] += aspect / _ASPECT_STD - 4 * shortfall / problem.lengths
    return float(penalty), gradient


def _roughness_exponent(name: str, nu: float) -> float:
    """How strongly a field's logarithm moves the roughness, a / ℓ^ν, which is what close points measure."""
    return 1.0 if name != "length_scale" else float(np.clip(nu, 0.5, 1.0))


class Objective:
    """Models of one `LearningProblem`, judged on one set of `Terms`."""

    def __init__(self, problem: LearningProblem, terms: Terms, splines: Splines | None = None) -> None:
        self.problem, self.terms, self.splines = problem, terms, splines
        self._position = problem.position[terms.rows]
        self._given = {LENGTH: problem.length[terms.rows], AMPLITUDE: problem.amplitude[terms.rows]}
        self._noise = None if problem.noise_variance is None else problem.noise_variance[terms.rows]
        self._level = 0

    def _prepare(self, level: int) -> None:
        if level and level != self._level:
            assert self.splines is not None
            self._level, self._design = level, self.splines.design(self.terms.rows, level)

    def sites(self, estimate: Parameters) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The sites, their noise variances, and the slope of each field's squashing."""
        self._prepare(estimate.level)
        problem, slopes = self.problem, {}
        factors = dict.fromkeys(("length_scale", "amplitude", "noise"), np.ones(1))
        for name in estimate.layers:
            logs, slopes[name] = estimate.log_field(name)
            values = np.exp(self._design @ logs.ravel())
            factors |= {effect: factors[effect] * values for effect in EFFECTS[name]}
        amplitude = self._given[AMPLITUDE] * np.exp(estimate.scalars[LOG_AMPLITUDE]) * factors["amplitude"]
        position = self._position @ estimate.whitening(problem).T
        sites = make_sites(position, self._given[LENGTH] * factors["length_scale"], amplitude)
        if self._noise is None:
            noise = np.full(len(sites), estimate.noise_floor(problem))
            noise += np.exp(2 * estimate.scalars[LOG_NOISE]) * factors["noise"] ** 2
        else:
            noise = self._noise + _JITTER * (amplitude**2 + _JITTER)
        return sites, noise, slopes

    def predict(self, estimate: Parameters) -> Prediction:
        """Predict each term's point from its neighbours."""
        return self.terms.predict(estimate.nu, *self.sites(estimate)[:2])

    def evaluate(self, estimate: Parameters) -> tuple[float, Parameters]:
        """The penalised loss, and its gradient laid out as an estimate."""
        problem = self.problem
        sites, noise, slopes = self.sites(estimate)
        loss, gradient = self.terms.loss(estimate.nu, sites, noise)
        by_site, by_variance = gradient[:, :-1], gradient[:, -1]
        by_log = {"length_scale": by_site[:, LENGTH], "amplitude": by_site[:, AMPLITUDE]}
        by_log["noise"] = 2 * by_variance * (noise - estimate.noise_floor(problem))
        penalty, scalars = _scalar_penalty(estimate.scalars, problem)
        if self._noise is None:
            scalars[LOG_NOISE] += by_log["noise"].sum()
            scalars[LOG_AMPLITUDE] += 2 * by_variance.sum() * estimate.noise_floor(problem)
        else:
            by_site[:, AMPLITUDE] += 2 * _JITTER * sites[:, AMPLITUDE] ** 2 * by_variance
        scalars[LOG_AMPLITUDE] += by_site[:, AMPLITUDE].sum()
        if problem.lengths:
            self._add_metric_gradient(estimate, by_site[:, : problem.dim].T @ self._position, scalars)
        layers = {}
        for name, own in estimate.layers.items():
            assert self.splines is not None
            by_grid = (sum(by_log[effect] for effect in EFFECTS[name]) @ self._design) * slopes[name].ravel()
            by_layer = self.splines.split(by_grid, estimate.level)
            precision = (_roughness_exponent(name, estimate.nu) / _LAYER_STD) ** 2
            layers[name] = [part + layer * precision for part, layer in zip(by_layer, own, strict=True)]
            penalty += sum(np.sum(layer**2) for layer in own) * precision / 2
        return loss + penalty, Parameters(estimate.nu, scalars, layers)

    def _add_metric_gradient(self, estimate: Parameters, by_whitening: np.ndarray, out: np.ndarray) -> None:
        problem, dim = self.problem, self.problem.dim
        root, whitening = estimate.root(problem), estimate.whitening(problem)
        by_root = -whitening.T @ by_whitening @ whitening.T
        by_length = np.sum(by_root * root, axis=1)
        out[LOG_LENGTHS][: problem.lengths] += np.bincount(problem.length_of_axis, by_length)
        shears, by_shear = estimate.shears(dim), np.zeros((max(dim, 3),) * 2)
        squares = np.sum(shears**2, axis=1)
        by_shear[:dim, :dim] = by_root * np.diag(root)[:, None] - shears * (by_length / squares)[:, None]
        out[SHEARS] += by_shear[(1, 2, 2), (0, 0, 1)]

    def _steps(self, estimate: Parameters) -> np.ndarray:
        """Roughly each parameter's standard error, or zero for one that is fixed or that no term sees."""
        fields = self.terms.fields
        steps = [free_scalars(self.problem) / np.sqrt(1 + 0.25 * fields * self.terms.shares.sum())]
        if estimate.level:
            assert self.splines is not None
            self._prepare(estimate.level)
            weight = np.bincount(self.terms.predicted, self.terms.shares, minlength=len(self._position)) + 1e-9
            counts = self.splines.split(weight @ self._design, estimate.level)
            seen = np.concatenate([count.ravel() for count in counts])
            information = 2 * fields * seen * 0.55 ** counts[0].ndim + _LAYER_STD**-2
            step = (seen > 0) / np.sqrt(information)
            steps += [step / _roughness_exponent(name, estimate.nu) for name in estimate.layers]
        return np.concatenate(steps)

    def _limits(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        low[LOG_AMPLITUDE], high[LOG_AMPLITUDE] = np.log(1e-3), np.log(1e3)
        low[LOG_NOISE], high[LOG_NOISE] = np.log(1e-6), np.log(10.0)
        low[LOG_LENGTHS], high[LOG_LENGTHS] = np.log(min(self.problem.spacing, 1.0) / 30), np.log(LONGEST)
        low[SHEARS], high[SHEARS] = -_LARGEST_SHEAR, _LARGEST_SHEAR
        return low, high

    def optimise(self, start: Parameters, evaluations: int, gain: float = 0.02, fields: bool = True) -> Parameters:
        """Improve ``start`` until three iterations together gain under ``gain`` in log likelihood.

        Without ``fields``, only the scalars move.
        """
        origin, steps = flatten(start), self._steps(start)
        moving = np.flatnonzero(steps if fields else steps[:SCALARS])
        if not len(moving):
            return replace(start, loss=self.evaluate(start)[0])
        low, high = (limit[moving] for limit in self._limits(len(origin)))
        centre, steps = np.clip(origin[moving], low, high), steps[moving]

        def at(point: np.ndarray) -> Parameters:
            vector = origin.copy()
            vector[moving] = centre + steps * point
            return unflatten(vector, start)

        def function(point: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self.evaluate(at(point))
            return loss, flatten(gradient)[moving] * steps

        point, loss = descend(
            function, (low - centre) / steps, (high - centre) / steps, evaluations, gain * self.terms.shares.mean()
        )
        return replace(at(point), loss=loss)


def descend(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    low: np.ndarray,
    high: np.ndarray,
    evaluations: int,
    gain: float,
) -> tuple[np.ndarray, float]:
    """Minimise a loss with its gradient from zero, until three iterations together gain under ``gain``."""
    history = []

    def stop_when_flat(intermediate_result: OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 3 and history[-4] - history[-1] < gain:
            raise StopIteration

    options = {"maxfun": evaluations, "ftol": 0.0, "gtol": 1e-3}
    result = minimize(
        function,
        np.zeros(len(low)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high),
        callback=stop_when_flat,
        options=options,
    )
    return result.x, float(result.fun)


def flatten(estimate: Parameters) -> np.ndarray:
    """All the parameters in one vector, scalars first."""
    layers = [layer.ravel() for own in estimate.layers.values() for layer in own]
    return np.concatenate([estimate.scalars, *layers])


def unflatten(vector: np.ndarray, like: Parameters) -> Parameters:
    """The inverse of `flatten`."""
    layers: dict[str, list[np.ndarray]] = {name: [] for name in like.layers}
    start = SCALARS
    for name, own in like.layers.items():
        for layer in own:
            layers[name].append(vector[start : start + layer.size].reshape(layer.shape))
            start += layer.size
    return Parameters(like.nu, vector[:SCALARS], layers)
