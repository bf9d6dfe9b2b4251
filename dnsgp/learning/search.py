"""The choice among models: smoothness, then which fields vary and how finely, then the error bars."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dnsgp.learning.estimate import LOG_AMPLITUDE, LOG_LENGTHS, LOG_NOISE, NOISE_FLOOR, Parameters
from dnsgp.learning.gaps import probe_members
from dnsgp.learning.objective import Objective, first_guess, free_scalars
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.scores import COVERAGE, INTERVAL, SIGNIFICANT, advantage, crps
from dnsgp.learning.splines import Splines
from dnsgp.learning.variation import learn_fields

logger = logging.getLogger(__name__)

SMOOTHNESS = (0.5, 1.0, 1.5, 2.5)
_SMOOTHNESS_TERMS, _PROBES = 5000, 4000
# The final fit takes one term in six, within these limits.
_FEWEST_TERMS, _MOST_TERMS = 16_000, 80_000
_REGIONS = 32
_WIDEST = 3.0


def settle_metric(problem: LearningProblem, nu: float) -> tuple[Objective, Parameters]:
    """Fit one stationary model, choosing the neighbours again while its anisotropy keeps changing."""
    estimate = first_guess(problem, nu)
    for _ in range(4):
        members = problem.members(estimate.whitening(problem), _SMOOTHNESS_TERMS)
        objective = Objective(problem, problem.weighted_terms(members))
        previous, estimate = estimate, objective.optimise(estimate, 60)
        if np.linalg.cond(estimate.whitening(problem) @ previous.root(problem)) < 1.5:
            break
    return objective, estimate


def _smoother(objective: Objective, estimate: Parameters, nu: float) -> Parameters:
    """A start for a larger ``nu``, which needs more noise and a shorter length to fit the same data."""
    scalars = estimate.scalars.copy()
    closest = np.quantile(objective.predict(estimate).std, 0.1)
    scalars[LOG_NOISE] = max(scalars[LOG_NOISE], np.log(closest / 2))
    scalars[LOG_LENGTHS][: objective.problem.lengths] -= np.log(nu / estimate.nu)
    return Parameters(nu, scalars)


def _gap_scores(probes: Objective, estimate: Parameters) -> np.ndarray:
    """The mean score of the probes on each point that has some."""
    errors, std = probes.predict(estimate)
    scores = crps(errors * std[:, None], std[:, None]).mean(axis=1)
    logger.debug("ν = %g: loss %.1f, CRPS in the gaps %.4g", estimate.nu, estimate.loss, scores.mean())
    counts = np.bincount(probes.terms.predicted)
    return np.bincount(probes.terms.predicted, scores)[counts > 0] / counts[counts > 0]


def _choose_smoothness(objective: Objective, probes: Objective, first: Parameters) -> Parameters:
    """The likelihood's favourite ν, unless another is clearly better in the gaps."""
    fits = [first]
    for nu in SMOOTHNESS[1:]:
        fits.append(objective.optimise(_smoother(objective, fits[-1], nu), 60))
    noise = objective.problem.noise_variance
    # A given noise cannot be raised to the floor, and without it the smoothest kernel is singular.
    if noise is not None and np.median(noise) < NOISE_FLOOR**2:
        fits.pop()
    scores = [_gap_scores(probes, fit) for fit in fits]
    likeliest, safest = np.argmin([fit.loss for fit in fits]), np.argmin([s.mean() for s in scores])
    if advantage(scores[safest], scores[likeliest]) < SIGNIFICANT:
        return fits[likeliest]
    # No Matérn kernel fits every scale here, and too rough costs less than too smooth. So a smoother one
    # must win region by region; the points are in spatial order, and errors in one hole go together.
    regions = min(_REGIONS, len(scores[0]))
    regional = [np.array([part.mean() for part in np.array_split(own, regions)]) for own in scores]
    return next(f for f, own in zip(fits, regional, strict=True) if advantage(regional[safest], own) < SIGNIFICANT)


def _only_noise(objective: Objective, best: Parameters) -> Parameters | None:
    """A model of white noise, if it explains the data about as well as ``best``."""
    free = free_scalars(objective.problem)
    if not free[[LOG_AMPLITUDE, LOG_NOISE]].all():
        return None
    scalars = np.zeros_like(best.scalars)
    scalars[LOG_AMPLITUDE], scalars[LOG_LENGTHS] = np.log(0.05), np.log(0.2)
    quiet = Parameters(best.nu, scalars * free)
    # Each parameter may gain about one by chance. A handful of points gets the benefit of the doubt.
    margin = min(free.sum(), objective.terms.count / 15) * objective.terms.shares.mean()
    return quiet if objective.evaluate(quiet)[0] < best.loss + margin else None


def _widen(probes: Objective, estimate: Parameters) -> tuple[Parameters, float]:
    """Scale up the amplitude and noise, if the intervals in the gaps clearly miss too often. Also gives the factor."""
    points = len(np.unique(probes.terms.predicted))
    enough = COVERAGE - SIGNIFICANT * np.sqrt(COVERAGE * (1 - COVERAGE) / points)
    errors = np.abs(probes.predict(estimate).errors)
    factor = np.clip(np.quantile(errors, enough) / INTERVAL, 1.0, _WIDEST)
    logger.debug("coverage in the gaps %.3f, widened by %.3f", np.mean(errors < INTERVAL), factor)
    scalars = estimate.scalars.copy()
    scalars[[LOG_AMPLITUDE, LOG_NOISE]] += np.log(factor)
    return replace(estimate, scalars=scalars), float(factor)


def _splines(problem: LearningProblem, estimate: Parameters) -> Splines:
    axes = problem.field_axes()
    if problem.on_sphere:
        return Splines(problem.x, problem.geometry, axes, np.ones(len(axes)))
    root = np.linalg.solve(problem.frame.matrix, problem.axis_units[:, None] * estimate.root(problem))
    return Splines(problem.x, problem.geometry, axes, np.linalg.norm(root, axis=1))


def search(
    problem: LearningProblem, nu: float | None, stationary: bool, targets: Sequence[np.ndarray | None]
) -> tuple[Parameters, Splines, float]:
    """The best model of ``problem``, the splines of its fields, and the factor by which its error bars were widened.

    ``targets`` are canonical points, for each slice.
    """
    if problem.flat:
        estimate = first_guess(problem, nu or 1.5)
        return estimate, _splines(problem, estimate), 1.0
    objective, estimate = settle_metric(problem, nu or SMOOTHNESS[0])
    if problem.scaled:
        # Prediction errors measure a slice's scale far better than the spread of its values does.
        terms = objective.terms
        problem.rescale(objective.predict(estimate).errors, terms.rows[terms.predicted])
        objective, estimate = settle_metric(problem, estimate.nu)
    splines = _splines(problem, estimate)
    size = len(problem.x)
    members = probe_members(problem, estimate.whitening(problem), targets, min(_PROBES, 2 * size))
    probes = Objective(problem, problem.terms(members), splines)
    if nu is None:
        estimate = _choose_smoothness(objective, probes, estimate)
    if quiet := _only_noise(objective, estimate):
        return quiet, splines, 1.0

    members = problem.members(estimate.whitening(problem), min(max(size // 6, _FEWEST_TERMS), _MOST_TERMS))
    names = [name for name in ("amplitude", "length_scale") if not (stationary or name in problem.given)]
    varying = learn_fields(problem, members, splines, estimate, names)
    whole = Objective(problem, problem.weighted_terms(members), splines)
    if varying is not None:
        # Equal weights suit the fields, but only the weighted terms give the whole likelihood's range.
        varying = whole.optimise(varying, 20, gain=0.1, fields=False)
        if advantage(_gap_scores(probes, estimate), _gap_scores(probes, varying)) > SIGNIFICANT:
            varying = None
    estimate = varying or whole.optimise(estimate, 30)
    estimate, widening = _widen(probes, estimate) if free_scalars(problem)[LOG_AMPLITUDE] else (estimate, 1.0)
    return estimate, splines, widening
