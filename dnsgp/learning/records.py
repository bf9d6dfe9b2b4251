"""Candidates for a record: a lasting map, a season and offsets of groups, beside the weather."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from dnsgp import checks
from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows
from dnsgp.kernels.axes import Axes
from dnsgp.kernels.compound import Cyclic, Static, Sum
from dnsgp.kernels.coordinates import as_days
from dnsgp.kernels.geometry import embed
from dnsgp.kernels.kernel import Component, Kernel, Matern
from dnsgp.learning.blocks import Ingredient, Recipe, choose_blocks
from dnsgp.learning.estimate import LOG_AMPLITUDE, LOG_LENGTHS, LOG_NOISE, NOISE_FLOOR, SHEARS, Parameters, to_model
from dnsgp.learning.objective import free_scalars
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.splines import Splines

_YEARS = {"360_day": 360.0, "365_day": 365.0, "noleap": 365.0, "366_day": 366.0, "all_leap": 366.0}
# Blocks for the first look, and for the model that is kept.
_FEW_BLOCKS, _BLOCKS = 9, 24
# The gain in log likelihood for which a term is put to the judge, and for which a larger ν is taken.
_WORTH_JUDGING, _LIKELIER = 4.0, 1.5
_SMOOTHNESS = (0.5, 1.0, 1.5, 2.5)


def year_length(calendar: str | None) -> float:
    """In days."""
    return _YEARS.get(str(calendar), 365.25)


class Wishes(NamedTuple):
    """For a ``static`` and a ``cyclic`` term: True if it is asked for, False if forbidden, and None to try it."""

    static: bool | None
    cyclic: bool | None
    period: float

    @classmethod
    def read(
        cls, static: Any, period: Any, sample: Rows, calendar: str | None, geometry: str, may_try: bool
    ) -> "Wishes":
        """From the arguments of `learn`."""
        axes = Axes.of(geometry, sample.x.shape[1])
        year = year_length(calendar)
        # Off the sphere, the last of any number of coordinates may be a time.
        has_time = axes.has_third or not axes.on_sphere
        static = (None if may_try and axes.has_third else False) if static is None else checks.flag("static", static)
        if static and not (has_time and axes.count > 1):
            raise InputError(
                "static=True needs a last coordinate, such as time, beside those of the map. Add it, or leave static "
                "out."
            )
        if period is None:
            spans_years = calendar is not None and len(sample.x) > 0 and np.ptp(sample.x[:, -1]) >= 1.9 * year
            return cls(static, None if may_try and has_time and spans_years else False, year)
        if isinstance(period, bool | np.bool_) and not period:
            return cls(static, False, year)
        if not has_time or (isinstance(period, bool | np.bool_) and calendar is None):
            raise InputError(
                f"period={period!r} needs a last coordinate of dates, or of numbers and the period in their units. "
                "Add the time to the coordinates."
            )
        return cls(
            static,
            True,
            year if isinstance(period, bool | np.bool_) else checks.positive_number("period", as_days(period)),
        )


def _weather(problem: LearningProblem, estimate: Parameters) -> Recipe:
    """A stationary ``estimate`` as the first term."""
    logs, free = (
        np.append(estimate.scalars[LOG_AMPLITUDE], estimate.scalars[LOG_LENGTHS][: problem.lengths]),
        free_scalars(problem),
    )
    axis = problem.length_of_axis[: problem.dim * bool(problem.lengths)]
    length = None if problem.lengths else problem.length
    own = Ingredient(
        "weather",
        estimate.nu,
        problem.position,
        problem.amplitude[:, None],
        axis,
        estimate.scalars[SHEARS][: problem.shears],
        logs,
        length,
        free[LOG_AMPLITUDE],
    )
    if problem.noise_variance is not None:
        return Recipe([own], -np.inf, problem.noise_variance)
    # A noise that has fallen to nothing has no gradient to bring it back.
    return Recipe([own], max(estimate.scalars[LOG_NOISE], np.log(0.03)), np.zeros(len(problem.x)))


def _units(problem: LearningProblem) -> tuple[np.ndarray, np.ndarray]:
    """The places of a lasting term, and their extent along each axis. A series has only its time."""
    places = embed(problem.x[:, : max(problem.x.shape[1] - 1, 1)], problem.geometry)
    extent = np.ptp(places, axis=0)
    return places, np.where((extent > 0) & (problem.geometry != "sphere"), extent, extent.max() or 1.0)


def _lasting(problem: LearningProblem, period: float | None, share: float) -> Ingredient:
    places, extent = _units(problem)
    axis = np.arange(len(extent)) * (problem.geometry != "sphere")
    waves = Component(problem.kernel, cycles=((1, period),) if period else ()).waves(problem.x)
    logs = np.log([share, *[2.0 if problem.x.shape[1] == 1 else 0.3] * (axis.max() + 1)])
    return Ingredient(repr(period), 1.0, (places - places[0]) / extent, waves, axis, np.zeros(0), logs)


def _offsets(problem: LearningProblem) -> Ingredient:
    groups, ones = 1e3 * cast(np.ndarray, problem.groups)[:, None], np.ones((len(problem.x), 1))
    return Ingredient("groups", 0.5, groups, ones, np.zeros(0, int), np.zeros(0), np.log([0.3]))


def _with(recipe: Recipe, ingredient: Ingredient) -> Recipe:
    return replace(recipe, ingredients=[*recipe.ingredients, ingredient])


def _title(recipe: Recipe) -> str:
    names = {"None": "static", "weather": "one term", "groups": "groups"}
    return " + ".join(names.get(own.name) or f"cycle of {float(own.name):.5g}" for own in recipe.ingredients)


def propose(problem: LearningProblem, estimate: Parameters, wishes: Wishes) -> list[tuple[str, Recipe]]:
    """Ever richer sums. A term that is only tried stays if it makes the blocks clearly likelier."""
    has_time = wishes.static is not False or wishes.cyclic is not False
    recipe = _weather(problem, estimate)
    recipe = recipe if problem.groups is None else _with(recipe, _offsets(problem))
    blocks = choose_blocks(problem, estimate.whitening(problem), _FEW_BLOCKS, has_time and problem.x.shape[1] > 1)
    found = [recipe.optimise(problem, blocks, 15)]
    steps = [
        (wishes.static, None, 0.5),
        (wishes.cyclic, wishes.period, 0.4),
        (None if wishes.cyclic is not False else False, wishes.period / 2, 0.2),
    ]
    for index, (wish, period, share) in enumerate(steps):
        if wish is False or (index == 2 and found[-1].ingredients[-1].name != repr(wishes.period)):
            continue
        richer = _with(found[-1], _lasting(problem, period, share)).optimise(problem, blocks, 25)
        # The other terms have moved on too, and that gain is not the new term's.
        without = replace(richer, ingredients=richer.ingredients[:-1]).optimise(problem, blocks, 1)
        found[-1] = min(found[-1], without, key=lambda own: own.loss)
        if wish or richer.loss < found[-1].loss - _WORTH_JUDGING:
            found.append(richer)
    needed = {repr(period) for wish, period, _ in steps if wish}
    return [(_title(own), own) for own in found if needed <= {one.name for one in own.ingredients}]


def refine(problem: LearningProblem, recipe: Recipe, estimate: Parameters, nu: float | None) -> Recipe:
    """Refit on more blocks. The first three terms' ν rise while clearly likelier, or fall while no less likely."""
    many = _blocks(problem, recipe, estimate)
    few = many[:: -(-len(many) // _FEW_BLOCKS)]
    recipe = recipe.optimise(problem, few, 15)
    for index, own in enumerate(recipe.ingredients[:3]):
        for direction in (1, -1) if own.name != "groups" and (index or nu is None) else ():
            start = recipe
            while 0 <= (place := _SMOOTHNESS.index(recipe.ingredients[index].nu) + direction) < len(_SMOOTHNESS):
                terms = list(recipe.ingredients)
                logs = terms[index].logs - np.log(_SMOOTHNESS[place] / terms[index].nu) * (np.arange(len(own.logs)) > 0)
                terms[index] = terms[index]._replace(nu=_SMOOTHNESS[place], logs=logs)
                other = replace(recipe, ingredients=terms).optimise(problem, few, 10)
                if other.loss > recipe.loss - _LIKELIER * (direction > 0):
                    break
                recipe = other
            if recipe is not start:
                break
    return recipe.optimise(problem, many, 20)


def kernel_fields(estimate: Parameters) -> Parameters:
    """Without a field of the noise, which a sum does not take."""
    layers = {name: own for name, own in estimate.layers.items() if name not in ("noise", "scale")}
    if scale := estimate.layers.get("scale"):
        held = layers.get("amplitude", [0.0] * len(scale))
        layers["amplitude"] = [own + more for own, more in zip(scale, held, strict=True)]
    return replace(estimate, layers=layers)


def with_fields(problem: LearningProblem, recipe: Recipe, estimate: Parameters, splines: Splines) -> Recipe:
    """The weather with the `kernel_fields` of a model of one term."""
    design, weather = splines.design(np.arange(len(problem.x)), estimate.level), recipe.ingredients[0]
    factors = {name: np.exp(design @ estimate.log_field(name)[0].ravel()) for name in estimate.layers}
    waves = (problem.amplitude * factors.get("amplitude", 1.0))[:, None]
    weather = weather._replace(waves=waves, length=factors.get("length_scale", weather.length))
    return replace(recipe, ingredients=[weather, *recipe.ingredients[1:]], layers=estimate.layers)


def settle(problem: LearningProblem, recipe: Recipe, estimate: Parameters) -> Recipe:
    """Its numbers from many blocks."""
    return recipe.optimise(problem, _blocks(problem, recipe, estimate), 20)


def _blocks(problem: LearningProblem, recipe: Recipe, estimate: Parameters) -> list[np.ndarray]:
    has_time = problem.x.shape[1] > 1 and any(own.name not in ("weather", "groups") for own in recipe.ingredients)
    return choose_blocks(problem, _as_parameters(problem, recipe, estimate).whitening(problem), _BLOCKS, has_time)


def _as_parameters(problem: LearningProblem, recipe: Recipe, like: Parameters) -> Parameters:
    scalars, weather = like.scalars.copy(), recipe.ingredients[0]
    scalars[LOG_AMPLITUDE], scalars[LOG_LENGTHS][: problem.lengths] = weather.logs[0], weather.logs[1:]
    scalars[SHEARS][: problem.shears] = weather.shears
    scalars[LOG_NOISE] = recipe.log_noise if problem.noise_variance is None else 0.0
    return Parameters(weather.nu, scalars, dict(recipe.layers))


def to_sum(
    problem: LearningProblem, recipe: Recipe, like: Parameters, splines: Splines, widening: float
) -> tuple[Kernel, Any, float]:
    """The kernel, the noise and the standard deviation of the groups, in the user's units."""
    weather = _as_parameters(problem, recipe, like)
    weather.scalars[[LOG_AMPLITUDE, LOG_NOISE]] += np.log(widening)
    first, noise = to_model(weather, problem, splines)
    terms, group_std = [cast(Kernel, first)], 0.0
    for own in recipe.ingredients[1:]:
        amplitude = float(np.exp(own.logs[0]) * problem.unit * widening)
        if own.name == "groups":
            group_std = amplitude
            continue
        lengths = np.exp(own.logs[1:]) * _units(problem)[1][: len(own.logs) - 1]
        kernel: Kernel = Matern(
            own.nu, length_scale=lengths.tolist() if len(lengths) > 1 else lengths[0], amplitude=amplitude
        )
        kernel = Static(kernel) if problem.x.shape[1] > 1 else kernel
        terms.append(kernel if own.name == "None" else Cyclic(kernel, float(own.name)))
    if problem.noise_variance is None:
        noise = max(
            cast(float, noise), NOISE_FLOOR * problem.unit * max(np.exp(own.logs[0]) for own in recipe.ingredients)
        )
    return Sum(terms) if len(terms) > 1 else first, noise, group_std
