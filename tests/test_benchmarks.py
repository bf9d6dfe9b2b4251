"""The baseline is the paper's algorithm, and the benchmark programs run."""

import dataclasses
import importlib
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
from oracle import DenseGP, Spec


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    # At these sizes more threads only spin.
    monkeypatch.setattr("baseline.CORES", 1)
    return importlib.import_module


def oracle_for(problem):
    def length(x):
        return np.sqrt(2) * problem.shrink * (np.prod(np.cos(np.pi * x), axis=1) + 2) / 6

    def amplitude(x):
        return problem.shrink / (2 * np.pi * length(x) ** 2) ** (problem.dim / 4)

    return Spec(problem.nu or "se", length, amplitude)


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def figures(label, text):
    return [float(value) for value in re.findall(rf"{label} (\d\.\de[-+]\d+)", text)]


@pytest.mark.parametrize(
    ("nu", "dim", "settings", "bound"),
    [
        (None, 1, {"n_sigma": 26, "modes": 100}, 1e-6),
        (None, 2, {"n_sigma": 20, "modes": 40}, 1e-6),
        (None, 3, {"n_sigma": 12, "modes": 14, "spacing": 0.2}, 1e-3),
        (1.5, 1, {"n_sigma": 20, "modes": 2000, "n_t": 40}, 1e-5),
        (1.5, 1, {"n_sigma": 40, "modes": 400, "n_t": 16}, 1e-3),
        (1.5, 2, {"n_sigma": 10, "modes": 80, "spacing": 0.12}, 1e-3),
    ],
)
def test_baseline_matches_the_dense_matrix(load, nu, dim, settings, bound):
    problem = load("section6").Problem(nu, dim, 200, settings)
    exact = oracle_for(problem).matrix(problem.x) @ problem.v
    assert error(problem.baseline() @ problem.v, exact) < bound
    assert error(problem.dense_rows(problem.v, 50), exact[:50]) < 1e-9


@pytest.mark.parametrize(("nu", "dim"), [(None, 1), (None, 2), (None, 3), (1.5, 1), (1.5, 2)])
def test_discretization_makes_the_same_approximation_as_the_baseline(load, nu, dim):
    settings = {"n_sigma": 4, "modes": 9, "n_t": 7}
    problem = load("section6").Problem(nu, dim, 200, settings)
    problem.x[:2] = [[-1], [1]]  # dnsgp takes the box and the range of σ from the points.
    sigma = problem.sigma(problem.x)
    baseline = load("baseline").Baseline(problem.x, sigma, 1.0, (sigma.min(), sigma.max()), nu=nu, **settings)
    theirs = baseline @ problem.v
    assert error(theirs, oracle_for(problem).matrix(problem.x) @ problem.v) > 1e-3
    assert error(problem.discretized() @ problem.v, theirs) < 1e-6


def test_plain_cg_solves_or_says_that_it_has_not(load):
    problem, solve = load("section6").narrow_regime(100), load("baseline").conjugate_gradients
    spec = oracle_for(problem)
    alpha, _ = solve(spec.matrix(problem.x), 0.1, problem.y, tol=1e-10)
    assert error(alpha, DenseGP(spec, problem.x, problem.y, np.sqrt(0.1), None).alpha) < 1e-8
    with pytest.raises(RuntimeError, match="did not reach"):
        solve(spec.matrix(problem.x), 0.1, problem.y, most=2)


def test_product_speed_runs(load, capsys):
    load("product_speed").main(["--quick"])
    text = capsys.readouterr().out
    assert [value < 1e-6 for value in figures("error", text)] == [True, True]
    assert "FINUFFT and sparse calls" in text
    assert "dnsgp --help" in text


def test_regimes_runs_and_says_what_it_estimated(load, capsys):
    load("regimes").main(["--quick"])
    text = capsys.readouterr().out
    assert [value < 1e-3 for value in figures("distance", text)] == [True, True]
    assert "ESTIMATED" in text


def test_paper_runs(load, capsys, tmp_path):
    load("paper").main([str(tmp_path), "--quick"])
    assert min(figures("error", capsys.readouterr().out)) < 1e-4
    assert {path.name for path in tmp_path.iterdir()} == {"product_matern_1d.png", "solves.png"}


def test_peers_runs_without_peers(load, capsys, monkeypatch, tmp_path):
    methods = load("peer_methods").METHODS
    for name in set(methods) - {"dnsgp"}:
        monkeypatch.setitem(methods, name, dataclasses.replace(methods[name], module="not_installed"))
    load("peers").main([str(tmp_path), "--quick"])
    text = capsys.readouterr().out
    assert text.count("not installed") == 4
    assert [value < 1e-4 for value in figures("distance", text)] == [True] * 3
    assert (tmp_path / "peers_smooth.png").exists()


@pytest.mark.parametrize("trend", [None, "constant"])
@pytest.mark.parametrize(("nu", "shape"), [(0.5, 0.5), (1.5, 1.5), (np.inf, "se")])
def test_the_peers_reference_is_the_exact_mean(load, nu, shape, trend):
    peers = load("peers")
    task = dataclasses.replace(peers.synthetic(3, nu, 0.3, 0.1, 80), amplitude=2.0)
    exact = DenseGP(Spec(shape, 0.3, 2.0), task.x, task.y, 0.1, trend).mean(task.targets)
    assert error(peers.dense_mean(task, trend), exact) < 1e-9


def test_a_run_over_the_memory_cap_is_stopped(load):
    worker = load("capped").Worker(load("peer_methods").with_dnsgp, [], memory=1e6)
    assert "over 0.001 GB" in worker(None, {}, 10).failure


def test_the_replay_knows_parallel_from_serial(load):
    replay = load("replay")
    apart = {index: replay.Step(1.0, 0, set()) for index in range(8)}
    chain = {index: replay.Step(1.0, 0, {index - 1}) for index in range(8)}
    assert [round(replay.makespan(steps, 4)) for steps in (apart, chain)] == [2, 8]
    seconds, alone, stages = replay.simulate(replay.streaming, 5000, 2)
    assert seconds > alone > 0
    assert sum(stages.values())[1] > 2


def test_calibration_measures_constants_that_exist(load):
    calibrate = load("calibrate")
    measured = calibrate.dense(0.1)
    assert measured
    assert all(np.all(np.asarray(value) >= 0) and hasattr(calibrate.costs, name) for name, value in measured.items())


def test_the_benchmark_of_records_runs(load, capsys):
    load("record").main(["fill", "--step", "10", "--days", "20", "--workers", "0", "--check", "9"])
    assert figures("solve:", capsys.readouterr().out)[0] < 1e-3


def test_the_league_runs_and_sets_a_third_aside(load, capsys):
    league = load("league")
    league.main([".", "stationary_map", "--splits", "1"])
    assert "stationary_map: defaults" in capsys.readouterr().out
    assert len(league.PROBLEMS) == 3 * len(league.SET_ASIDE) >= 20


def test_the_ablation_switches_off_what_exists(load):
    for _, target, replacement in load("ablation").MECHANISMS.values():
        assert pkgutil.resolve_name(target) != replacement
