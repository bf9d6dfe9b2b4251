"""Seeded random regressions with exact answers, for the sweep in the tests and the long one in benchmarks/.

A place that is read r times tells as much as its mean with the noise over √r. So a dense oracle on a few hundred places
also checks the code for tens of thousands of rows.
"""

import contextlib
import dataclasses
import warnings
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
from oracle import DenseGP, Spec, SumSpec, rms

import dnsgp
from dnsgp import costs
from dnsgp.solvers import choice

ROUTES = ("auto", "dense", "iterative", "tiles", "streaming", "grid", "condensed", "lowrank")
INSIDE = 250


@dataclass
class Problem:
    settings: dict[str, Any]
    gp: Any
    x: np.ndarray
    y: np.ndarray
    targets: np.ndarray
    exact: DenseGP
    options: dict[str, Any] = field(default_factory=dict)


def settings_of(seed):
    random = np.random.default_rng([seed, 0])

    def one(*options):
        return options[random.integers(len(options))]

    def between(low, high):
        return float(f"{low * (high / low) ** random.random():.2g}")

    route = one(*ROUTES, "auto", "grid", "condensed")
    space = one("line", "line", "plane", "plane", "plane", "volume", "levels", "region", "globe", "globe and time")
    shape = one(0.5, 1.0, 1.5, 2.5, 2.5, "se", "se", ((0.3, 1.0), (1, 2)))
    if route == "lowrank":
        space, shape = one("plane", "plane", "plane", "volume"), "se"
    if route == "grid":
        space, shape = one("line", "plane"), one(1.5, 2.5, 3.5, "se")
    drawn = {
        "route": route,
        "space": space,
        "shape": shape,
        "pattern": one("even", "hole", "hole", "clumps", "tracks", "lattice", "crowded", "far sites"),
        "places": int(between(150, 900)),
        "repeats": 1 if route == "dense" else one(1, 1, 6, 40) if route in ("iterative", "tiles") else one(1, 25, 80),
        "length": between(0.06, 0.7),
        "length field": one(None, None, None, "ripple", "step", "dip"),
        "amplitude field": one(None, None, None, "ripple", "rising"),
        "stretch": one(1, 1, 1, 4),
        "noise": between(2e-3, 1.5),
        "noise field": one(False, False, True),
        "trend": one(None, "constant", "constant", "linear"),
        "values": one("draw", "draw", "draw", "smooth", "jump"),
        "tol": one(1e-2, 1e-3, 1e-3, 1e-4, 1e-4, 1e-5, 1e-6),
        "terms": one((), (), (), ("static",), ("cyclic",), ("static", "season"), ("plain",)),
        "groups": one(0, 0, 0, 0, 5, 100),
        "rounded": one(False, False, True),
    }
    # From a stream of its own, so that the seeds of other spaces keep their problems.
    regional = np.random.default_rng([seed, 2])
    drawn["south"] = float(regional.choice([-12, 30, 58]))
    drawn["east over north"] = float(regional.choice([1, 1, 3, 0.4]))
    drawn["cross term"] = float(regional.choice([0, 0, 0.5]))
    if space in ("region", "globe and time") and regional.random() < 0.5:
        drawn["space"] = "region and time"
    if route not in ("auto", "dense", "iterative"):
        drawn |= {"terms": (), "groups": 0}
    if drawn["terms"] or drawn["groups"]:
        drawn["repeats"] = min(drawn["repeats"], 6)
    if route in ("iterative", "tiles") and one(False, True, False):
        drawn |= {"route": "windowed", "length": drawn["length"] / 4}
    # These summaries would run for minutes on such data, and "auto" never takes them for it.
    if (route == "grid" and space == "plane") or (route == "lowrank" and space == "volume"):
        drawn |= {"length field": None, "length": max(drawn["length"], 0.3 if route == "lowrank" else 0.15)}
    return drawn


def _pattern(random, name, count, dim):
    """Points in the unit cube."""
    points = random.random((5 * count, dim))
    if name == "hole":
        points = points[np.linalg.norm(points - 0.55, axis=1) > 0.13 * dim]
    elif name == "clumps":
        centres, spreads = random.random((9, dim)), np.geomspace(2e-3, 0.15, 9)[:, None]
        points = (centres + spreads * random.normal(size=(count // 9, 9, dim))).reshape(-1, dim).clip(0, 1)
    elif name == "tracks":
        start, stop = random.random((2, 8, dim))
        points = (start + np.linspace(0, 1, count // 8)[:, None, None] * (stop - start)).reshape(-1, dim)
    elif name == "lattice":
        side = round((1.4 * count) ** (1 / dim))
        points = np.indices((side,) * dim).reshape(dim, -1).T / (side - 1)
        points = random.permutation(points[np.sin(7 * points.sum(axis=1)) < 0.7])
    elif name == "crowded":
        points = points**2.5
    return points[:count]


def _around(random, box, lengths):
    """Points in a box, and then points up to the ``lengths`` outside it."""
    dim = box.shape[1]
    points = box[0] + (box[1] - box[0]) * random.random((INSIDE + 150, dim))
    rows, axis, side = np.arange(INSIDE, len(points)), random.integers(dim, size=150), random.integers(2, size=150)
    points[rows, axis] = box[side, axis] + (2 * side - 1) * random.random(150) * np.broadcast_to(lengths, dim)[axis]
    return points


def _geography(space, south):
    """The map from the unit cube to coordinates, its inverse, and the kernel's length for a unit of the cube."""
    if space == "region":
        return (lambda u: 20 * u + [170, 30]), (lambda x: (np.mod(x, 360) - [170, 30]) / 20), 1200
    if space == "region and time":
        corner = [170, south, 0]
        sides = np.array([20, 16, 4])
        return (lambda u: sides * u + corner), (lambda x: (x + [360, 0, 0] * (x < 0) - corner) / sides), 1200
    if space.startswith("globe"):

        def place(u):
            return np.column_stack([360 * u[:, 0], np.degrees(np.arcsin(2 * u[:, 1].clip(0, 1) - 1)), 40 * u[:, 2:]])

        def unit(x):
            lon, lat = np.radians(x[:, :2]).T
            return np.column_stack([(1 + np.cos(lat) * np.cos(lon)) / 2, (1 + np.sin(lat)) / 2, x[:, 2:] / 40])

        return place, unit, 12_000
    return (lambda u: u), (lambda x: x), 1


def make_problem(seed, **changes):
    c, random = settings_of(seed) | changes, np.random.default_rng([seed, 1])
    dim = {"line": 1, "plane": 2, "region": 2, "globe": 2}.get(c["space"], 3)
    place, unit, size = _geography(c["space"], c["south"])
    u = _pattern(random, c["pattern"], c["places"], dim)
    if c["space"] == "levels":
        u[:, 2] = np.round(u[:, 2] * 6) ** 1.3 / 6**1.3
    if c["space"].startswith("globe"):
        u[:2, :2] = [0.1, 0.5], [0.6, 0.5]  # So that clumps span the globe too.
    length, direction = c["length"] * (0.35, 1, 1.4)[dim - 1], random.normal(size=dim)
    box = np.array([u.min(axis=0), u.max(axis=0)])
    if c["pattern"] == "far sites" and size == 1:
        u[: random.choice([1, len(u) // 3]), 0] += 3000

    def across(x):
        return (unit(x).clip(-1, 2) - 0.5) @ direction / np.linalg.norm(direction)

    fields = {
        "ripple": lambda x: np.exp(0.6 * np.cos(5 * across(x))),
        "step": lambda x: np.exp(0.5 * np.tanh(20 * across(x))),
        "dip": lambda x: 1 - 0.65 * np.exp(-((across(x) / 0.08) ** 2)),
        "rising": lambda x: np.exp(3 * across(x)),
    }
    stretches = np.geomspace(c["stretch"], 1 / c["stretch"], dim) ** 0.5 if size == 1 and dim > 1 else np.ones(dim)
    anisotropy = np.diag(stretches**2) if stretches[0] != 1 else None
    if c["space"] == "globe and time":
        anisotropy = np.diag([1, 1, (40 / size) ** 2])
    if c["space"] == "region and time":
        units = np.array([c["east over north"] ** 0.5, c["east over north"] ** -0.5, 4 / size])
        anisotropy = np.outer(units, units) * [[1, c["cross term"], 0], [c["cross term"], 1, 0], [0, 0, 1]]
    spec = Spec(
        c["shape"],
        (lambda x: size * length * fields[c["length field"]](x)) if c["length field"] else size * length,
        fields.get(c["amplitude field"], 1.0),
        anisotropy,
        "euclidean" if size == 1 else "sphere",
        meridian=180,
    )
    reach = 0.0 if c["space"].startswith("globe") else 0.35 if c["length field"] else 1.0
    x, targets = place(u), place(_around(random, box, reach * length * stretches * (1 if size == 1 else 0.5)))
    x = x.astype("f4").astype(float) if c["rounded"] else x
    if c["terms"] and dim > 1 + (size > 1):
        lasting = Spec(1.5, 2 * size * length, 0.8, geometry=spec.geometry)
        period, other = np.ptp(x[:, -1]) / 3, dataclasses.replace(spec, shape=2.5, length_scale=3 * size * length)
        more = {
            "static": (lasting, True, None),
            "season": (lasting, True, period),
            "cyclic": (other, False, period),
            "plain": (other, False, None),
        }
        spec = SumSpec([(spec, False, None), *(more[name] for name in c["terms"])], spec.geometry)
    groups, group_std = (random.integers(c["groups"], size=len(x)), 0.5) if c["groups"] else (None, 0.0)
    noise = c["noise"] * (10 ** random.uniform(-0.8, 0.8, len(x)) if c["noise field"] else np.ones(len(x)))
    if c["values"] == "draw":
        truth = np.linalg.cholesky(spec.matrix(x) + 1e-10 * np.diag(np.diag(spec.matrix(x)))) @ random.normal(
            size=len(x)
        )
    else:
        truth = np.cos(8 * across(x)) if c["values"] == "smooth" else 1.0 * (across(x) > np.median(across(x)))
    readings = truth + 2 * (c["trend"] is not None) + noise * random.normal(size=(c["repeats"], len(x)))
    exact = DenseGP(spec, x, readings.mean(axis=0), noise / np.sqrt(c["repeats"]), c["trend"], None, groups, group_std)
    order = random.permutation(readings.size)
    gp = dnsgp.GaussianProcess(spec.kernel(), c["noise"], trend=c["trend"], geometry=spec.geometry, group_std=group_std)
    options = {"tol": c["tol"], "noise_std": noise[order % len(x)] if c["noise field"] else None}
    options["groups"] = None if groups is None else groups[order % len(x)]
    return Problem(c, gp, x[order % len(x)], readings.ravel()[order], targets, exact, options)


def fit(problem):
    """By the problem's route: a solver, one summary of the streaming solver, or the iterative one on small tiles."""
    route, options, narrowed = problem.settings["route"], dict(problem.options), contextlib.nullcontext()
    if route == "tiles":
        route, narrowed = "iterative", mock.patch("dnsgp.solvers.iterative.solution.tile_count", return_value=6)
    elif route in ("grid", "condensed", "lowrank"):
        route, narrowed = "streaming", mock.patch.dict(choice.SOLUTIONS, {route: choice.SOLUTIONS[route]}, clear=True)
    # So that few points take the paths of many.
    cheap = (
        {"LATTICE_CELL": 0.0, "RING_ENTRY": 0.0, "NEAR_POINT": 1e-3}
        if problem.settings["pattern"] == "lattice"
        else {"PLAN": costs.PLAN}
    )
    with narrowed, mock.patch.multiple(costs, **cheap), mock.patch("dnsgp.product.places._FEW_PLACES", 200):
        return problem.gp.fit(problem.x, problem.y, solver=route, **options)


def _oracle_rounding(exact, targets):
    """How far one step of iterative refinement moves the oracle's own mean."""
    lower = np.tril(exact.factor[0])
    matrix = exact.spec.matrix(exact.x) + exact.errors
    step = np.linalg.solve(lower.T, np.linalg.solve(lower, exact.residual - matrix @ exact.alpha))
    return exact.spec.matrix(targets, exact.x) @ step


def judge(problem):
    """Fit and predict. The verdict is "refused", "within" or "over"; errors are in units of tol."""
    exact, targets, unit = problem.exact, problem.targets, problem.options["tol"] * problem.y.std()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            post = fit(problem)
            mean, std = post.predict(targets), post.predict(targets[::8], return_std=True)[1]
        except dnsgp.Error as error:
            return {"verdict": "refused", "message": f"{type(error).__name__}: {error}"}
    error, rounding = (
        max(rms(part) for part in np.split(values, [INSIDE])) / unit
        for values in (mean - exact.mean(targets), _oracle_rounding(exact, targets))
    )
    # Below this share of the amplitude, the oracle's variance is a difference lost in rounding.
    wanted, amplitude = exact.std(targets[::8]), np.sqrt(np.diag(exact.spec.matrix(targets[::8])))
    off = np.abs(std - wanted) / np.maximum(wanted, 1e-5 * amplitude)
    return {
        "verdict": "within" if error <= 1 + 3 * rounding else "over",
        "std": "warned" if caught else "within" if off.mean() <= 0.02 and off.max() <= 0.06 else "over",
        "solution": type(post._solution).__name__,
        "passes": post.report.passes,
        "error": error,
        "reported": post.report.estimated_error / problem.options["tol"],
        "std error": [off.mean(), off.max()],
    }
