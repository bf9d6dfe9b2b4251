"""The choice among models. Each question proposes candidates, fitted by their likelihood, and one judge decides.

The likelihood mostly measures the shortest distances, so the judge scores them in holes like the gaps to fill.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dnsgp.kernels.kernel import Kernel
from dnsgp.learning import records, warping
from dnsgp.learning.blocks import Recipe
from dnsgp.learning.directions import propose_directions
from dnsgp.learning.estimate import LOG_AMPLITUDE, LOG_LENGTHS, LOG_NOISE, NOISE_FLOOR, Parameters, to_model
from dnsgp.learning.gaps import halves_by_block, probe_members
from dnsgp.learning.judge import Candidate, Candidates, Judge
from dnsgp.learning.likelihood import Prediction
from dnsgp.learning.objective import Objective, first_guess, free_scalars
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.records import Wishes
from dnsgp.learning.splines import Splines
from dnsgp.learning.variation import learn_fields
from dnsgp.learning.warping import learn_warp

SMOOTHNESS = (0.5, 1.0, 1.5, 2.5)
STEPS = 6
_SMOOTHNESS_TERMS, _PROBES = 5000, 4000
# The final fit takes one term in six, within these limits.
_FEWEST_TERMS, _MOST_TERMS = 16_000, 80_000
_WIDEST = 3.0
# A smoother kernel whose log likelihood is lower by this much ends the search.
_CLEARLY_WORSE = 20.0
# Within this of the best log likelihood, its 95% confidence set, the rougher kernel is preferred.
_AS_LIKELY = 2.0
# The share of the prediction error from which the noise may have a field.
_FELT_NOISE = 0.15
# The powers of the fields that are tried. They are learned from the roughness between close points, but they also
# multiply the broad features, which need not vary with it.
_SHARES = (1.0, 0.65, 0.35)
# The judge sees fields from half the data, which are noisier than the final ones and so gain more from a lower power.
_TEMPER_TOLL = 0.004
# The likelihood sees the finest features, which fade soonest. A gap is filled from broad ones, which last longer.
# So the longest is taken that is not clearly worse than the best, and no worse at all than the likeliest. On noisy data
# the probes show only a fraction of the harm (benchmarks/space_time.py, airs).
_TIME_FACTORS = (2, 3, 5)
# A field that outlasts its record may not change at all (benchmarks/league.py, unchanging_map).
_TIMELESS = 30
# On this many points a sum of kernels takes several times as long, so it must gain that share.
_MANY_POINTS, _SUM_TOLL = 50_000, 0.02
# Fits and probes share points, so a term or a direction that is not there can seem to gain this much.
_TERM_TOLL = 0.003
# A varying length scale takes several times as long too. It also shrinks the field's error bars where it is long, which
# noisy probes hardly see, so a small gain is not worth it (benchmarks/league.py, tracks).
_LENGTH_TOLL = 0.012


class Learned(NamedTuple):
    """A model in the user's units, the factor by which its error bars were widened, and what was tried."""

    kernel: Kernel
    noise: Any
    group_std: float
    widening: float
    candidates: Candidates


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


def _splines(problem: LearningProblem, estimate: Parameters) -> Splines:
    axes = problem.field_axes()
    if problem.on_sphere:
        return Splines(problem.x, problem.geometry, axes, np.ones(len(axes)))
    root = np.linalg.solve(problem.frame.matrix, estimate.root_in_units(problem))
    return Splines(problem.x, problem.geometry, axes, np.linalg.norm(root, axis=1))


def _longer_in_time(estimate: Parameters, problem: LearningProblem, factor: float) -> Parameters:
    scalars = estimate.scalars.copy()
    scalars[LOG_LENGTHS][problem.lengths - 1] += np.log(factor)
    return replace(estimate, scalars=scalars)


def _tempered(estimate: Parameters, share: float) -> Parameters:
    return replace(estimate, layers={name: [share * layer for layer in own] for name, own in estimate.layers.items()})


def _as_amplitude(estimate: Parameters) -> Parameters:
    """With a constant length scale, and an amplitude that gives about the same roughness, a / ℓ^ν."""
    layers = dict(estimate.layers)
    shares = [-estimate.nu * layer for layer in layers.pop("length_scale")]
    held = layers.get("amplitude", [0.0] * len(shares))
    return replace(estimate, layers=layers | {"amplitude": [a + b for a, b in zip(shares, held, strict=True)]})


class _Plain(NamedTuple):
    """A model of one term, and its copies that have each seen the fields of only one half of the rows."""

    whole: Parameters
    halves: Sequence[Parameters] = ()

    def changed(self, change: Callable[[Parameters], Parameters]) -> "_Plain":
        return _Plain(change(self.whole), [change(own) for own in self.halves])


class Search:
    """For a ``problem``, with any given smoothness ``nu``. ``targets`` are canonical points, for each slice."""

    def __init__(
        self,
        problem: LearningProblem,
        nu: float | None,
        stationary: bool,
        targets: Sequence[np.ndarray | None],
        wishes: Wishes,
    ) -> None:
        self.problem, self.nu, self.targets, self.wishes = problem, nu, targets, wishes
        self.stationary, self.table = stationary or problem.groups is not None, Candidates()
        self._unwarped, self._half = problem, np.zeros(len(problem.x), int)

    def _set_probes(self, estimate: Parameters, count: int, lasting: bool = False) -> float:
        """Returns the typical radius of their holes."""
        problem = self._unwarped
        self._members, radius = probe_members(
            problem, estimate.whitening(problem), self.targets, min(count, 2 * len(problem.x)), lasting
        )
        self._probes = Objective(self.problem, problem.terms(self._members), self._splines)
        self._judge = Judge(self._members[:, -1], lambda: problem.unit, self.table)
        return radius

    def _predict(self, model: _Plain) -> Prediction:
        """Each probe by the half that has not seen its block."""
        if not model.halves:
            return self._probes.predict(model.whole)
        return self._unseen(*(self._probes.predict(own) for own in model.halves))

    def _unseen(self, first: Prediction, second: Prediction) -> Prediction:
        seen = self._half[self._members[:, -1]] == 0
        return Prediction(np.where(seen[:, None], second.errors, first.errors), np.where(seen, second.std, first.std))

    def _candidate(self, name: str, model: _Plain, cost: float = 0.0) -> Candidate:
        return Candidate(name, model, self._predict(model), cost)

    def _smoothness(self, objective: Objective, first: Parameters) -> Parameters:
        """Ties go to the roughest ν, which is the safer error.

        On few points the judge is noisy, so they go to the roughest within `_AS_LIKELY` of the best likelihood.
        """
        fits, noise = [first], self.problem.noise_variance
        # A given noise cannot be raised to the floor, and without it the smoothest kernel is singular.
        for nu in SMOOTHNESS[1 : -1 if noise is not None and np.median(noise) < NOISE_FLOOR**2 else None]:
            fits.append(objective.optimise(_smoother(objective, fits[-1], nu), 60))
            if fits[-1].loss > fits[-2].loss + _CLEARLY_WORSE * objective.terms.shares.mean():
                break
        losses, costs = np.array([fit.loss for fit in fits]), [fit.nu for fit in fits]
        if len(self.problem.x) <= _SMOOTHNESS_TERMS:
            costs[np.argmax(losses < losses.min() + _AS_LIKELY)] = 0
        candidates = [
            self._candidate(f"ν = {fit.nu:g}", _Plain(fit), cost) for fit, cost in zip(fits, costs, strict=True)
        ]
        return self._judge.choose("smoothness", candidates).model.whole

    def _directions(self, objective: Objective, estimate: Parameters) -> tuple[Objective, Parameters]:
        """Return the simplest anisotropy that is not clearly worse than the best, on a region of the sphere."""
        if self.problem.region is None:
            return objective, estimate
        candidates = []
        for cost, proposed in enumerate(propose_directions(objective, estimate, self.problem.region)):
            probes = Objective(proposed.objective.problem, self._probes.terms)
            prediction = probes.predict(proposed.estimate)
            candidates.append(Candidate(proposed.name, proposed, prediction, cost, _TERM_TOLL * cost))
        _, objective, estimate = self._judge.choose("directions", candidates).model
        self.problem = self._unwarped = objective.problem
        self._probes = Objective(self.problem, self._probes.terms, self._splines)
        return objective, estimate

    def _warp(self, objective: Objective, estimate: Parameters) -> tuple[Objective, Parameters]:
        problem = self.problem
        if problem.axes.on_sphere or not problem.shears:
            return objective, estimate
        if (warp := learn_warp(problem, problem.members(estimate.whitening(problem), warping.TERMS), estimate)) is None:
            return objective, estimate
        warped, start = settle_metric(problem.warped(warp), estimate.nu, estimate)
        probes = Objective(warped.problem, self._probes.terms, self._splines)
        candidates = [
            self._candidate("one direction", _Plain(estimate)),
            Candidate("warp", None, probes.predict(start), 1),
        ]
        if self._judge.choose("anisotropy", candidates).model is not None:
            return objective, estimate
        self.problem, self._probes = warped.problem, probes
        # What looked rough across the grain may be smooth along it.
        return warped, start if self.nu else self._smoothness(
            warped, warped.optimise(replace(start, nu=SMOOTHNESS[0]), 60)
        )

    def _fields(self, objective: Objective, estimate: Parameters) -> _Plain:
        problem, found = self.problem, None
        members = problem.members(
            estimate.whitening(problem), min(max(len(problem.x) // 6, _FEWEST_TERMS), _MOST_TERMS)
        )
        whole = Objective(problem, problem.weighted_terms(members), self._splines)

        if not self.stationary:
            names = _field_names(objective, estimate)
            found = learn_fields(problem, members, self._splines, estimate, names, self._half)
        estimate = whole.optimise(estimate, 30, gain=0.1)
        if found is None:
            return _Plain(estimate)
        (varying, halves), candidates = found, [self._candidate("stationary", _Plain(estimate))]
        for share in _SHARES:
            # Equal weights suit the fields, but only the weighted terms give the whole likelihood's range.
            own = whole.optimise(_lengthened(_tempered(varying, share), estimate, problem), 15, gain=0.1, fields=False)
            model = _Plain(own, [replace(_tempered(half, share), scalars=own.scalars) for half in halves])
            name = " and ".join(own.layers).replace("_", " ") + f", to the power {share:g}" * (share < 1)
            toll = _LENGTH_TOLL * ("length_scale" in own.layers) + _TEMPER_TOLL * (share < 1)
            # On many points the likelihood has vouched for the fields, and only a varying length costs anything.
            cost = 2 * ("length_scale" in own.layers or len(problem.x) <= _SMOOTHNESS_TERMS) - share
            candidates.append(self._candidate(name, model, cost)._replace(toll=toll))
            if (
                len(candidates) > 2
                and self._judge.scores(candidates[-1].prediction)[0].mean()
                > self._judge.scores(candidates[-2].prediction)[0].mean()
            ):
                break
        if "length_scale" in varying.layers and "amplitude" not in problem.given and len(problem.x) > _MANY_POINTS:
            own = whole.optimise(_as_amplitude(candidates[1].model.whole), 15, gain=0.1, fields=False)
            model = _Plain(own, [replace(_as_amplitude(half), scalars=own.scalars) for half in halves])
            candidates.append(self._candidate(" and ".join(own.layers), model, -1))
        return self._judge.choose("fields", candidates).model

    def _time(self, model: _Plain) -> _Plain:
        problem = self.problem
        if not problem.axes.has_third or problem.lengths < 2:
            return model
        outlasts = bool(model.whole.scalars[LOG_LENGTHS][problem.lengths - 1] > 0)
        if not (factors := _TIME_FACTORS * (len(problem.x) > _SMOOTHNESS_TERMS) + (_TIMELESS,) * outlasts):
            return model
        candidates = [likeliest := self._candidate("the likeliest", model)]
        for factor in factors:
            longer = model.changed(functools.partial(_longer_in_time, problem=problem, factor=factor))
            own = self._candidate(f"{factor} times as long", longer)
            is_doubtful = factor == _TIMELESS or self._judge.is_worse(own, likeliest)
            candidates.append(own._replace(cost=1 if is_doubtful else -factor))
        return self._judge.choose("third length", candidates).model

    def _terms(self, model: _Plain, stationary: Parameters) -> Recipe | None:
        """A sum, if one is asked for or wins. ``stationary`` has no warp."""
        problem, wishes = self._unwarped, self.wishes
        is_open = not (wishes.static or wishes.cyclic or problem.groups is not None)
        if is_open and wishes.static is False and wishes.cyclic is False:
            return None
        proposed = records.propose(problem, stationary, wishes)
        if is_open and len(proposed) == 1:
            return None
        self._set_probes(
            stationary,
            _PROBES // 2,
            lasting=problem.x.shape[1] > 1 and (wishes.static, wishes.cyclic) != (False, False),
        )

        def candidate(name: str, recipe: Recipe) -> Candidate:
            toll = _SUM_TOLL * (len(problem.x) > _MANY_POINTS) + _TERM_TOLL * (len(recipe.ingredients) - 1)
            return Candidate(name, recipe, recipe.predict(self._members, problem.values), len(recipe.ingredients), toll)

        # Like against like: neither side has fields yet.
        simple = Candidate("one term", None, Objective(problem, self._probes.terms).predict(stationary))
        sums = [candidate(*own) for own in proposed[is_open:]]
        if (first := self._judge.choose("terms", [simple] * is_open + sums)).model is None:
            return None
        refined = candidate(f"{first.name}, refined", records.refine(problem, first.model, stationary, self.nu))
        # A sum has clearly won above, so it is preferred now, and fields must clearly add to it.
        finalists = [self._candidate("one term, as above", model, 2)] * is_open
        finalists += [first._replace(cost=0), refined._replace(cost=0)]
        if self.problem is problem and (fields := records.kernel_fields(model.whole)).layers:
            best = min(first, refined, key=lambda own: self._judge.scores(own.prediction)[0].mean())
            recipe = records.with_fields(problem, best.model, fields, self._splines)
            recipe = records.settle(problem, recipe, stationary)
            halves = (
                records.with_fields(problem, recipe, records.kernel_fields(h), self._splines) for h in model.halves
            )
            prediction = self._unseen(*(own.predict(self._members, problem.values) for own in halves))
            finalists.append(Candidate(f"{best.name}, with fields", recipe, prediction, 1, first.toll))
        winner = self._judge.choose("final", finalists).model
        return None if isinstance(winner, _Plain) else winner

    def _finished(self, estimate: Parameters, widening: float = 1.0) -> Learned:
        scalars = estimate.scalars.copy()
        scalars[[LOG_AMPLITUDE, LOG_NOISE]] += np.log(widening)
        kernel, noise = to_model(replace(estimate, scalars=scalars), self.problem, self._splines)
        return Learned(
            kernel, noise, NOISE_FLOOR * self.problem.unit * (self.problem.groups is not None), widening, self.table
        )

    def run(self, tick: Callable[[], Any]) -> Learned:
        """``tick`` is called after each of the `STEPS`."""
        problem, nu = self.problem, self.nu
        if problem.flat:
            self._splines = _splines(problem, estimate := first_guess(problem, nu or 1.5))
            return self._finished(estimate)
        objective, estimate = settle_metric(problem, nu or SMOOTHNESS[0])
        if problem.scaled:
            # Prediction errors measure a slice's scale far better than the spread of its values does.
            problem.rescale(objective.predict(estimate).errors, objective.terms.rows[objective.terms.predicted])
            objective, estimate = settle_metric(problem, estimate.nu, estimate)
        self._splines = _splines(problem, estimate)
        self._half = halves_by_block(problem, estimate.whitening(problem), self._set_probes(estimate, _PROBES))
        tick()
        estimate = estimate if nu or problem.groups is not None else self._smoothness(objective, estimate)
        objective, estimate = self._directions(objective, estimate)
        stationary = estimate
        tick()
        is_asked = self.wishes.static or self.wishes.cyclic or problem.groups is not None
        quiet, model = None if is_asked else _only_noise(objective, estimate), _Plain(estimate)
        if not (is_asked or quiet):
            objective, estimate = (objective, estimate) if self.stationary else self._warp(objective, estimate)
            tick()
            model = self._fields(objective, estimate)
            tick()
            model = self._time(model)
            tick()
        most = _WIDEST if free_scalars(problem)[LOG_AMPLITUDE] else 1.0
        widening = self._judge.widening(self._probes.predict(model.whole), most)
        recipe = self._terms(_Plain(quiet) if quiet else model, stationary)
        tick()
        if recipe is None:
            return self._finished(quiet) if quiet else self._finished(model.whole, widening)
        widening = self._judge.widening(recipe.predict(self._members, problem.values), most)
        kernel, noise, group_std = records.to_sum(self._unwarped, recipe, stationary, self._splines, widening)
        return Learned(kernel, noise, group_std, widening, self.table)
