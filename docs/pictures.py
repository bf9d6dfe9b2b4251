"""Redraw docs/images/. Usage: python docs/pictures.py [NAME...], by default every picture."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import dnsgp

IMAGES = Path(__file__).resolve().parent / "images"
EXAMPLES = IMAGES.parents[1] / "examples"


def kernel():
    varying = dnsgp.Matern(1.5, length_scale=lambda p: 0.3 * 0.06 ** p[:, 0])
    x = np.linspace(0, 1, 900)
    _, (above, below) = plt.subplots(2, figsize=(9, 3.6), layout="constrained", sharex=True)
    above.plot(x, varying(x, [0.15, 0.55, 0.85]))
    above.set(title="k(x, y) for y = 0.15, 0.55 and 0.85, where ℓ falls from 0.3 to 0.02")
    below.plot(x, np.linalg.cholesky(varying(x) + 1e-9 * np.eye(len(x))) @ np.random.default_rng(3).normal(size=len(x)))
    below.set(title="One random field with this kernel", xlabel="x")


def bands():
    # exp(−r) is the mean of Gaussians of squared width 2t, with t drawn from Gamma(1/2).
    t, step = np.linspace(-22, 3, 2000, retstep=True)
    widths, weights = np.sqrt(2 * np.exp(t)), step * np.exp(t / 2 - np.exp(t)) / np.sqrt(np.pi)
    r, frequency = np.linspace(0, 3, 300)[:, None], np.geomspace(0.03, 30, 300)[:, None]
    spectra = np.sqrt(2 * np.pi) * widths * np.exp(-2 * (np.pi * widths * frequency) ** 2)
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    parts = {"Whole kernel": (0, 99), "Narrow: the near field": (0, 0.1), "Middle band": (0.1, 0.6)}
    for label, (low, high) in (parts | {"Wide band": (0.6, 99)}).items():
        own = weights * ((widths >= low) & (widths < high))
        left.plot(r, np.exp(-0.5 * (r / widths) ** 2) @ own, label=label)
        right.loglog(frequency, spectra @ own)
    left.set(title="Narrow parts end soon in space", xlabel="Distance / ℓ")
    right.set(title="Wide parts end soon in frequency", xlabel="Frequency × ℓ", ylim=(1e-6, 5))
    left.legend()


def condensing():
    points = np.random.default_rng(0).beta(2, 2, (1500, 2)) * [5, 3]
    _, panels = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    panels[0].plot(*points.T, ".", markersize=2)
    angles = 2 * np.pi * np.arange(3) / 3
    triangle = np.sqrt(2) * np.array([np.cos(angles), np.sin(angles)])
    for cell in np.ndindex(5, 3):
        own = points[(points.astype(int) == cell).all(axis=1)]
        corners = own.mean(axis=0)[:, None] + np.linalg.cholesky(np.cov(own.T, bias=True)) @ triangle
        panels[1].scatter(*corners, s=len(own) / 2, color="tab:orange")
    for panel, title in zip(panels, ("Observations", "Three a cell, with the same moments"), strict=True):
        panel.set(title=title, xlim=(0, 5), ylim=(0, 3), xticks=range(6), yticks=range(4), aspect="equal")
        panel.tick_params(labelleft=False, labelbottom=False, length=0)
        panel.grid()


def layers():
    rows = [
        ("cli   sklearn", ""),
        ("io   labelled", "A file is a DataArray, which a Job fits by slices"),
        ("learning", "learn: a kernel, unless one is given"),
        ("model", "GaussianProcess.fit poses a Problem"),
        ("storage", ""),
        ("solvers", "The cheapest gives a Solution, for the Posterior"),
        ("product   variance", "It calls products and variances,"),
        ("vecchia", "and a preconditioner,"),
        ("inputs", "on a Source's blocks or on Tiles,"),
        ("cf", ""),
        ("engine   kernels", "as Dask tasks in a Workspace"),
        ("spatial", ""),
        ("compiled   costs   checks", ""),
        ("errors", ""),
    ]
    _, panel = plt.subplots(figsize=(9, 5), layout="constrained")
    for row, (names, step) in enumerate(rows):
        width = 4.5 / len(names.split())
        for place, name in enumerate(names.split()):
            panel.add_patch(plt.Rectangle((place * width, row - 0.4), width - 0.08, 0.8, color="#d6e4f5"))
            panel.text((place + 0.5) * width - 0.04, row, name, ha="center", va="center", family="monospace")
        panel.text(5.2, row, step, va="center")
    for place, (top, bottom) in ((-0.25, (-0.4, 13.4)), (4.95, (0.6, 10.4))):
        panel.annotate("", (place, bottom), (place, top), arrowprops={"arrowstyle": "->"})
    panel.text(-0.3, -0.9, "Imports", weight="bold")
    panel.text(4.9, -0.9, "The path of one fit", weight="bold")
    panel.set(xlim=(-0.4, 9.5), ylim=(13.6, -1.3))
    panel.axis("off")


def overview():
    rows = [Image.open(IMAGES / f"{name}.png").convert("RGB") for name in ("non_stationary", "global_tracks")]
    return Image.fromarray(np.vstack(rows))


def draw(name):
    """The picture, by its script in examples/ or its function above."""
    if name == "overview":
        return overview()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if (script := EXAMPLES / f"{name}.py").exists():
            subprocess.run([sys.executable, script], check=True)
        else:
            globals()[name]()
            plt.savefig(f"{name}.png")
        return Image.open(f"{name}.png").convert("RGB")


if __name__ == "__main__":
    gallery = sorted(script.stem for script in EXAMPLES.glob("*.py"))
    for name in sys.argv[1:] or [*gallery, "kernel", "bands", "condensing", "layers", "overview"]:
        draw(name).quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
            IMAGES / f"{name}.png", optimize=True
        )
