"""Each library's way from points, values and fixed kernel parameters to a posterior mean."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Task:
    """A stationary, isotropic problem with zero mean. A ``nu`` of infinity is the squared exponential."""

    x: np.ndarray
    y: np.ndarray
    targets: np.ndarray
    nu: float
    length: float
    amplitude: float
    noise: float


def with_dnsgp(task, tol, trend=None, solver="auto"):
    import dnsgp

    scales = {"length_scale": task.length, "amplitude": task.amplitude}
    kernel = dnsgp.SquaredExponential(**scales) if task.nu == math.inf else dnsgp.Matern(task.nu, **scales)
    gp = dnsgp.GaussianProcess(kernel, task.noise, trend=trend)
    return gp.fit(task.x, task.y, tol=tol, solver=solver, progress=False).predict(task.targets)


def with_gpboost(task, neighbours, **prediction):
    """Unless told otherwise, GPBoost predicts from twice ``neighbours`` observed points."""
    import gpboost

    if task.nu == math.inf:
        shape, length = {"cov_function": "gaussian"}, math.sqrt(2) * task.length
    else:
        shape, length = {"cov_function": "matern", "cov_fct_shape": task.nu}, task.length
    model = gpboost.GPModel(gp_coords=task.x, gp_approx="vecchia", num_neighbors=neighbours, **shape)
    if prediction:
        model.set_prediction_data(**prediction)
    parameters = np.array([task.noise**2, task.amplitude**2, length])
    return model.predict(y=task.y, gp_coords_pred=task.targets, cov_pars=parameters)["mu"]


def with_gpytorch(task, grid_ratio, cg_tolerance):
    import gpytorch
    import torch
    from gpytorch import kernels, settings

    x, y, targets = (torch.from_numpy(array) for array in (task.x, task.y, task.targets))
    base = kernels.RBFKernel() if task.nu == math.inf else kernels.MaternKernel(task.nu)
    size = max(gpytorch.utils.grid.choose_grid_size(x, grid_ratio), 8)
    # Fixed bounds are GPyTorch's fast mode. One cube holds the targets too, so that the grid never moves.
    both = np.concatenate([task.x, task.targets])
    margin = np.ptp(both) / size
    bounds = [(float(both.min() - margin), float(both.max() + margin))] * x.shape[1]

    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = kernels.ScaleKernel(kernels.GridInterpolationKernel(base, size, grid_bounds=bounds))

        def forward(self, points):
            return gpytorch.distributions.MultivariateNormal(points.new_zeros(len(points)), self.kernel(points))

    model = Model().double().eval()
    base.lengthscale, model.kernel.outputscale = task.length, task.amplitude**2
    model.likelihood.noise = task.noise**2
    with torch.no_grad(), settings.skip_posterior_variances(), settings.eval_cg_tolerance(cg_tolerance):
        return model(targets).mean.numpy()


def with_sklearn(task):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    shape = kernels.RBF(task.length) if task.nu == math.inf else kernels.Matern(task.length, nu=task.nu)
    model = GaussianProcessRegressor(task.amplitude**2 * shape, alpha=task.noise**2, optimizer=None)
    return model.fit(task.x, task.y).predict(task.targets)


def _matern32_variogram(parameters, distances):
    sill, length, nugget = parameters
    z = math.sqrt(3) * distances / length
    return sill * (1 - (1 + z) * np.exp(-z)) + nugget


def with_pykrige(task, window=None):
    from pykrige import OrdinaryKriging, OrdinaryKriging3D

    sill, nugget = task.amplitude**2, task.noise**2
    if task.nu == 1.5:
        variogram = {"variogram_function": _matern32_variogram}
        name, parameters = "custom", [sill, task.length, nugget]
    else:
        name, stretch = {0.5: ("exponential", 3), math.inf: ("gaussian", 7 / 4 * math.sqrt(2))}[task.nu]
        variogram, parameters = {}, {"psill": sill, "range": stretch * task.length, "nugget": nugget}
    planar = task.x.shape[1] == 2
    model = (OrdinaryKriging if planar else OrdinaryKriging3D)(
        *task.x.T, task.y, name, parameters, exact_values=False, **variogram
    )
    moving = {"n_closest_points": window, "backend": "C" if planar else "loop"} if window else {}
    return np.asarray(model.execute("points", *task.targets.T, **moving)[0])


@dataclass(frozen=True)
class Method:
    """``settings`` maps labels to the options of ``run``, cheapest first. ``trend`` is the model's mean."""

    module: str
    run: Callable
    settings: dict
    note: str
    trend: str | None = None


METHODS = {
    "dnsgp": Method(
        "dnsgp",
        with_dnsgp,
        {f"tol={tol:.0e}": {"tol": tol} for tol in (1e-2, 1e-3, 1e-4)},
        "the solver is chosen automatically",
    ),
    "GPBoost": Method(
        "gpboost",
        with_gpboost,
        {
            "10 neighbours": {"neighbours": 10},
            "30 neighbours": {"neighbours": 30},
            "30, targets too": {"neighbours": 30, "vecchia_pred_type": "order_obs_first_cond_all"},
        },
        "Vecchia; predicts from twice the neighbours named (its default); 'targets too' lets targets be neighbours",
    ),
    "GPyTorch": Method(
        "gpytorch",
        with_gpytorch,
        {
            "grid ×1, CG 1e-2": {"grid_ratio": 1, "cg_tolerance": 1e-2},
            "grid ×2, CG 1e-4": {"grid_ratio": 2, "cg_tolerance": 1e-4},
        },
        "KISS-GP in double precision, first with its default grid and CG tolerance; it multiplies one kernel "
        "an axis, which for a Matérn kernel is another model, so that no grid closes the distance",
    ),
    "scikit-learn": Method("sklearn", with_sklearn, {"dense": {}}, "Cholesky, with the optimizer off"),
    "PyKrige": Method(
        "pykrige",
        with_pykrige,
        {"window of 30": {"window": 30}, "all points": {}},
        "ordinary kriging, so measured from the exact mean with a constant trend; it always computes variances too",
        trend="constant",
    ),
}
