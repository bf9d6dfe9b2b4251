"""The promise on the mean and the error bars, on random problems and on those that once broke it."""

import dask.array as da
import numpy as np
import pytest
from oracle import DenseGP, Spec
from problems import judge, make_problem
from support import assert_within, holed_data

import dnsgp
from dnsgp.errors import AccuracyError


@pytest.mark.parametrize("seed", [*range(24), 10425, 10559])
def test_random_problems_are_within_tol_or_refused(seed):
    quick = {"places": 200, "length field": None} | ({"tol": 1e-3} if seed % 2 else {})
    outcome = judge(make_problem(seed + 7000, **quick))
    assert outcome["verdict"] in ("within", "refused")
    assert outcome.get("std") != "over"


@pytest.mark.parametrize("seed", [43, 120281, 131595, 140067])
def test_rounding_in_a_summary_is_caught(seed):
    assert judge(make_problem(seed))["verdict"] in ("within", "refused")


@pytest.mark.parametrize("seed", [21538, 40322])
def test_pivots_do_not_trust_one_pass_in_holes(seed):
    assert judge(make_problem(seed))["verdict"] in ("within", "refused")


@pytest.mark.parametrize("seed", [10360, 21722, 21800])
def test_error_bars_do_not_stall_in_gaps_or_beyond_clumps(seed):
    assert judge(make_problem(seed, tol=1e-3))["std"] == "within"


@pytest.mark.parametrize("seed", [40175, 41567, 71279])
def test_a_grid_s_error_bars_hold_where_the_length_varies_or_features_are_few(seed):
    assert judge(make_problem(seed))["std"] == "within"


@pytest.mark.parametrize("seed", [60722, 60807, 70514, 70882])
def test_rounding_on_pivots_a_misfit_among_repeats_and_the_end_of_a_line_keep_tol(seed):
    assert judge(make_problem(seed))["verdict"] == "within"


@pytest.mark.parametrize("seed", [90132, 90086])
def test_a_grid_resolves_the_slope_at_the_crowded_end_of_a_line(seed):
    quiet = {"route": "grid", "space": "line", "shape": 1.5, "tol": 0.01, "noise": 0.004, "terms": (), "groups": 0}
    outcome = judge(make_problem(seed, **quiet))
    assert (outcome["verdict"], outcome["std"]) == ("within", "within")


def test_a_grid_leaves_room_for_chance_on_a_map_of_few_length_scales():
    assert judge(make_problem(100927))["error"] < 0.7


def test_a_data_point_on_a_seam_does_not_hide_its_error():
    assert judge(make_problem(101614))["error"] < 0.7


@pytest.mark.parametrize("seed", [93137, 93382])
def test_smooth_windows_keep_tol_in_gaps_and_beyond_the_ends(seed):
    assert judge(make_problem(seed, route="windowed", space="line", length=0.03, repeats=6))["error"] < 0.7


@pytest.mark.parametrize(
    ("seed", "space", "shape", "length"),
    [(94237, "plane", "se", 0.04), (96325, "line", 1.5, 0.03), (95156, "levels", "se", 0.07)],
)
def test_smooth_windows_keep_the_trend_and_the_error_bars(seed, space, shape, length):
    plain = {"route": "windowed", "shape": shape, "repeats": 1, "terms": (), "groups": 0}
    outcome = judge(make_problem(seed, space=space, length=length, **plain))
    assert outcome["error"] < 0.7
    assert outcome["std"] == "within"


@pytest.mark.parametrize(("noise", "verdict"), [(0.96, "warned"), (0.1, "within")])
def test_noisy_data_in_many_groups_warns_of_its_error_bars(noise, verdict):
    assert judge(make_problem(131531, noise=noise))["std"] == verdict


def test_pivots_warn_of_error_bars_that_they_do_not_resolve():
    settings = {"route": "lowrank", "space": "plane", "shape": "se", "length field": "dip", "pattern": "hole"}
    assert judge(make_problem(50044, length=0.44, **settings))["std"] == "warned"
    assert judge(make_problem(70338))["std"] != "over"


def test_noisy_data_is_read_once_after_the_scan():
    random, reads = da.random.default_rng(0), []
    x = random.random((400_000, 2), chunks=(100_000, 2))
    y = da.cos(6 * x[:, 0] + 8 * x[:, 1] ** 2) + 0.1 * random.standard_normal(len(x), chunks=100_000)
    y = y.map_blocks(lambda block: reads.append(len(block)) or block, meta=np.empty(0))
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.1), 0.1, trend=None)
    assert gp.fit(x, y, tol=3e-3, solver="streaming").report.passes == 2
    assert sum(reads) == 2 * len(x)


@pytest.mark.parametrize("far", [1, 700])
def test_far_points_need_no_grid_across_the_void(far):
    x, y, targets = holed_data(1500)
    x[:far] += 1e5
    targets, spec = np.vstack([targets, x[:1] + 0.01]), Spec(1.5, 0.1)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="iterative")
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4)
    assert len(post._solution._product.islands) == 2


def test_a_hopeless_problem_is_refused(random):
    x = random.random((6000, 2))
    gp = dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=0.3), 1e-7)
    with pytest.raises(AccuracyError, match="noise"):
        gp.fit(x, x[:, 0], solver="iterative")
