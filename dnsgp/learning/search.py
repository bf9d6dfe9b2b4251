"""The choice among models: smoothness, a warp, which fields vary and how finely, and the error bars.

The likelihood mostly measures the shortest distances, so every choice is also judged on holes like the gaps to fill.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dnsgp.kernels.fields import Field
from dnsgp.kernels.kernel import Matern
from dnsgp.learning import warping
from dnsgp.learning.estimate import LOG_AMPLITUDE, LOG_LENGTHS, LOG_NOISE, NOISE_FLOOR, Parameters, to_model
from dnsgp.learning.gaps import probe_members
from dnsgp.learning.objective import Objective, first_guess, free_scalars
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.scores import COVERAGE, INTERVAL, SIGNIFICANT, advantage, crps
from dnsgp.learning.splines import Splines
from dnsgp.learning.variation import learn_fields
from dnsgp.learning.warping import learn_warp

logger = logging.getLogger(__name__)

SMOOTHNESS = (0.5, 1.0, 1.5, 2.5)
_SMOOTHNESS_TERMS, _PROBES = 5000, 4000
# The final fit takes one term in six, within these limits.
_FEWEST_TERMS, _MOST_TERMS = 16_000, 80_000
_REGIONS = 32
_WIDEST = 3.0
# A smoother kernel whose log likelihood is lower by this much ends the search.
_CLEARLY_WORSE = 20.0
# Within this of the best log likelihood, its 95% confidence set, the rougher kernel is taken.
_AS_LIKELY = 2.0
# The share of the prediction error from which the noise may have a field.
_FELT_NOISE = 0.15
# The powers of the fields that are tried, and the factor by which they may raise the squared error in the gaps.
_SHARES, _MEAN_SLACK = (1.0, 0.65, 0.35), 1.01
# A CRPS below this share of the stationary one outweighs a few large errors.
_DECISIVE = 0.8
_TIME_FACTORS = (2, 3, 4, 6)


def settle_metric(
    problem: LearningProblem, nu: float, start: Parameters | None = None, terms: int = _SMOOTHNESS_TERMS
) -> tuple[Objective, Parameters]:
    """Fit one stationary model, choosing the neighbours again while its anisotropy keeps changing."""
    estimate = start or first_guess(problem, nu)
    for _ in range(4):
        members = problem.members(estimate.whitening(problem), terms)
        objective = Objective(problem, problem.weighted_terms(members))
        previous, estimate = estimate, objective.optimise(estimate, 60, gain=0.05)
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
    """The mean CRPS and squared error ``(2, points)`` of the probes on each point that has some."""
    errors, std = probes.predict(estimate)
    errors, counts = errors * std[:, None], np.bincount(probes.terms.predicted)
    scores = crps(errors, std[:, None]).mean(axis=1), np.mean(errors**2, axis=1)
    logger.debug(
        "ν = %g: loss %.1f; in the gaps CRPS %.4g, MSE %.4g", estimate.nu, estimate.loss, *np.mean(scores, axis=1)
    )
    return np.array([np.bincount(probes.terms.predicted, own)[counts > 0] / counts[counts > 0] for own in scores])


def _by_region(scores: np.ndarray) -> np.ndarray:
    """Errors in one hole go together, so they count as one. The points are in spatial order."""
    return np.array([part.mean() for part in np.array_split(scores, min(_REGIONS, len(scores)))])


def _choose_smoothness(objective: Objective, probes: Objective, first: Parameters) -> Parameters:
    """The roughest ν that is not clearly worse in the gaps; on small data, the likeliest unless the gaps object."""
    fits, noise = [first], objective.problem.noise_variance
    # A given noise cannot be raised to the floor, and without it the smoothest kernel is singular.
    for nu in SMOOTHNESS[1 : -1 if noise is not None and np.median(noise) < NOISE_FLOOR**2 else None]:
        fits.append(objective.optimise(_smoother(objective, fits[-1], nu), 60))
        if fits[-1].loss > fits[-2].loss + _CLEARLY_WORSE * objective.terms.shares.mean():
            break
    scores = [_gap_scores(probes, fit)[0] for fit in fits]
    losses, safest = np.array([fit.loss for fit in fits]), np.argmin([s.mean() for s in scores])
    likeliest = np.argmax(losses < losses.min() + _AS_LIKELY)
    if len(objective.problem.x) <= _SMOOTHNESS_TERMS and advantage(scores[safest], scores[likeliest]) < SIGNIFICANT:
        return fits[likeliest]
    # No Matérn kernel fits every scale of real data, and too rough costs less than too smooth.
    regional = [_by_region(own) for own in scores]
    return next(f for f, own in zip(fits, regional, strict=True) if advantage(regional[safest], own) < SIGNIFICANT)


def _try_warp(objective: Objective, probes: Objective, estimate: Parameters) -> tuple[Objective, Objective, Parameters]:
    """The same three after a warp, if one predicts the gaps clearly better."""
    problem = objective.problem
    if problem.geometry != "euclidean" or not problem.shears:
        return objective, probes, estimate
    if (warp := learn_warp(problem, problem.members(estimate.whitening(problem), warping.TERMS), estimate)) is not None:
        warped, start = settle_metric(problem.warped(warp), estimate.nu, estimate)
        same_probes = Objective(warped.problem, probes.terms, probes.splines)
        after, before = _gap_scores(same_probes, start), _gap_scores(probes, estimate)
        if advantage(after[0], before[0]) > SIGNIFICANT and after[1].mean() < before[1].mean():
            return warped, same_probes, start
    return objective, probes, estimate


def _field_names(objective: Objective, estimate: Parameters) -> list[str]:
    """The fields that are free to vary. A noise that hardly shows in the predictions has no field to find."""
    names = [name for name in ("amplitude", "length_scale") if name not in objective.problem.given]
    is_felt = np.exp(estimate.scalars[LOG_NOISE]) > _FELT_NOISE * np.median(objective.predict(estimate).std)
    return names + ["noise", *["scale"] * ("amplitude" in names)] * bool(
        objective.problem.noise_variance is None and is_felt
    )


def _lengthened(estimate: Parameters, like: Parameters, problem: LearningProblem) -> Parameters:
    """With the range of ``like``, and the same roughness as before. The likelihood is nearly flat that way."""
    scalars = estimate.scalars.copy()
    # With few points every term is used, and the range is settled already.
    if problem.lengths and free_scalars(problem)[LOG_AMPLITUDE] and len(problem.x) > _FEWEST_TERMS:
        step = (like.scalars - scalars)[LOG_LENGTHS][0]
        scalars[LOG_LENGTHS][: problem.lengths] += step
        scalars[LOG_AMPLITUDE] += estimate.nu * step
    return replace(estimate, scalars=scalars)


def _lengthen_time(probes: Objective, estimate: Parameters) -> Parameters:
    """The longest length along the third axis that predicts the gaps no worse than the likeliest.

    The likelihood sees the finest features, which fade soonest. A gap is filled from broad ones, which last longer.
    """
    problem, best = probes.problem, estimate
    if problem.x.shape[1] < 3 or problem.lengths < 2 or len(problem.x) <= _SMOOTHNESS_TERMS:
        return estimate
    allowed = _gap_scores(probes, estimate).mean(axis=1) * [1, _MEAN_SLACK]
    for factor in _TIME_FACTORS:
        scalars = estimate.scalars.copy()
        scalars[LOG_LENGTHS][problem.lengths - 1] += np.log(factor)
        if np.any(_gap_scores(probes, longer := replace(estimate, scalars=scalars)).mean(axis=1) > allowed):
            break
        best = longer
    return best


def _temper(objective: Objective, probes: Objective, varying: Parameters, stationary: Parameters) -> Parameters | None:
    """As much of the fields as does not spoil the mean in the gaps, or None.

    Fields are learned from the roughness between close points, but they also multiply the broad features, which need
    not vary with it.
    """
    before = _gap_scores(probes, stationary)
    for share in _SHARES:
        layers = {name: [share * layer for layer in own] for name, own in varying.layers.items()}
        # Equal weights suit the fields, but only the weighted terms give the whole likelihood's range.
        start = _lengthened(replace(varying, layers=layers), stationary, objective.problem)
        tempered = objective.optimise(start, 15, gain=0.1, fields=False)
        after = _gap_scores(probes, tempered)
        is_spoiled = after[1].mean() > _MEAN_SLACK * before[1].mean() and advantage(before[1], after[1]) > 1
        if after[0].mean() < _DECISIVE * before[0].mean():
            return tempered
        if not is_spoiled and advantage(before[0], after[0]) < SIGNIFICANT:
            return tempered
    return None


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
) -> tuple[Matern, Field, float]:
    """The best kernel and noise for ``problem``, and the factor by which their error bars were widened.

    ``targets`` are canonical points, for each slice.
    """
    if problem.flat:
        estimate = first_guess(problem, nu or 1.5)
        return *to_model(estimate, problem, _splines(problem, estimate)), 1.0
    objective, estimate = settle_metric(problem, nu or SMOOTHNESS[0])
    if problem.scaled:
        # Prediction errors measure a slice's scale far better than the spread of its values does.
        terms = objective.terms
        problem.rescale(objective.predict(estimate).errors, terms.rows[terms.predicted])
        objective, estimate = settle_metric(problem, estimate.nu, estimate)
    splines = _splines(problem, estimate)
    size = len(problem.x)
    members = probe_members(problem, estimate.whitening(problem), targets, min(_PROBES, 2 * size))
    probes = Objective(problem, problem.terms(members), splines)
    if nu is None:
        estimate = _choose_smoothness(objective, probes, estimate)
    if quiet := _only_noise(objective, estimate):
        return *to_model(quiet, problem, splines), 1.0
    if not stationary:
        objective, probes, estimate = _try_warp(objective, probes, estimate)
        problem = objective.problem
        if problem.warp and nu is None:
            # What looked rough across the grain may be smooth along it.
            estimate = _choose_smoothness(
                objective, probes, objective.optimise(replace(estimate, nu=SMOOTHNESS[0]), 60)
            )

    members = problem.members(estimate.whitening(problem), min(max(size // 6, _FEWEST_TERMS), _MOST_TERMS))
    whole, varying = Objective(problem, problem.weighted_terms(members), splines), None
    if not stationary:
        names = _field_names(objective, estimate)
        varying = learn_fields(
            problem, members, splines, estimate, names, lambda one: _gap_scores(probes, one)[0].mean()
        )
    estimate = whole.optimise(estimate, 30, gain=0.1)
    tempered, lasting = varying and _temper(whole, probes, varying, estimate), _lengthen_time(probes, estimate)
    if tempered is not None:
        likeliest, tempered = tempered, _lengthen_time(probes, tempered)
        if tempered is likeliest and lasting is not estimate:
            # Fields have seen the probes' own points, so the stationary model may judge time better.
            own, plain = (one.scalars[LOG_LENGTHS][: problem.lengths] for one in (tempered, lasting))
            own[-1] = max(own[-1], own[0] + plain[-1] - plain[0])
    estimate = tempered or lasting
    estimate, widening = _widen(probes, estimate) if free_scalars(problem)[LOG_AMPLITUDE] else (estimate, 1.0)
    return *to_model(estimate, problem, splines), widening
