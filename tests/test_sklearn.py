"""The scikit-learn estimator."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from oracle import DenseGP, Spec, rms
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import holed_data

import dnsgp
from dnsgp.errors import InputError
from dnsgp.sklearn import KrigingRegressor

SPEC = Spec(1.5, 0.4)
GP = dnsgp.GaussianProcess(SPEC.kernel(), 0.1)
X, Y, TARGETS = holed_data(120)


def test_it_passes_the_checks_of_scikit_learn():
    results = check_estimator(KrigingRegressor(GP), on_fail=None, on_skip=None)
    assert {one["check_name"]: one["exception"] for one in results if one["status"] == "failed"} == {}


def test_further_columns_are_covariates_unless_they_add_nothing():
    def table(points):
        wave = np.sin(20 * points[:, 0])
        return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "one": 1.0, "wave": wave, "twice": 2 * wave})

    fitted = KrigingRegressor(GP, n_coordinates=2).fit(table(X), Y)
    exact, wave = DenseGP(SPEC, X, Y, 0.1, covariates=table(X).wave), table(TARGETS).wave
    mean, std = pickle.loads(pickle.dumps(fitted)).predict(table(TARGETS), return_std=True)
    np.testing.assert_allclose([mean, std], [exact.mean(TARGETS, wave), exact.std(TARGETS, wave)], atol=1e-6)
    draws = fitted.sample_y(table(TARGETS), 400)
    assert rms((draws - mean[:, None]) / std[:, None]) == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(draws, fitted.sample_y(table(TARGETS), 400))


def test_a_search_over_a_pipeline_finds_the_better_model():
    models = [dnsgp.GaussianProcess(dnsgp.Matern(length_scale=length), 0.1) for length in (0.01, 1.0)]
    search = GridSearchCV(make_pipeline(StandardScaler(), KrigingRegressor()), {"krigingregressor__gp": models}, cv=3)
    scaled, wanted = ((points - X.mean(axis=0)) / X.std(axis=0) for points in (X, TARGETS))
    exact = DenseGP(Spec(1.5, 1.0), scaled, Y, 0.1)
    np.testing.assert_allclose(search.fit(X, Y).predict(TARGETS), exact.mean(wanted), atol=1e-6)


def test_options_reach_the_learning_through_a_clone_and_a_pickle():
    estimator = KrigingRegressor(nu=2.5, stationary=True).set_params(transform="log")
    pipeline = make_pipeline(StandardScaler(), pickle.loads(pickle.dumps(clone(estimator)))).fit(X, np.exp(Y))
    assert pipeline[-1].gp_.transform == "log"
    assert "transform='log'" in repr(estimator)
    assert "transform" in estimator._repr_html_()
    assert pipeline.score(X, np.exp(Y)) > 0.9
    assert not hasattr(pipeline, "transform")


@pytest.mark.parametrize("options", [{"n_coordinates": 3}, {"gp": GP, "nu": 0.5}, {"gp": GP.kernel}])
def test_contradictions_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        KrigingRegressor(**options).fit(X, Y)


def test_the_package_loads_it_only_on_request():
    code = "import sys, dnsgp; assert 'sklearn' not in sys.modules; dnsgp.sklearn.KrigingRegressor"
    subprocess.run([sys.executable, "-c", code], check=True)
