"""A field whose grain turns and whose detail varies, beside the stationary fit. Usage: non_stationary.py [POINTS]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import dnsgp


def ripples(points):
    """Arcs around a corner, which fade with the distance from it."""
    radius, angle = np.hypot(*(points + 0.05).T), np.arctan2(*(points + 0.05).T)
    return np.exp(-1.5 * radius**2) * np.sin(75 * radius - 22 * radius**2 + np.sin(3 * angle))


count = int(sys.argv[1]) if len(sys.argv) > 1 else 2500
random = np.random.default_rng(0)
x = random.random((count, 2))
for centre in ([0.15, 0.45], [0.45, 0.15], [0.5, 0.55], [0.15, 0.8]):
    x = x[np.hypot(*(x - centre).T) > 0.12]
y = ripples(x) + random.normal(0, 0.03, len(x))

targets = np.stack(np.meshgrid(*[np.linspace(0, 1, 130)] * 2), axis=-1).reshape(-1, 2)
maps = {}
for title, stationary in (("Stationary fit", True), ("Non-stationary fit", False)):
    gp = dnsgp.learn(x, y, targets=targets, stationary=stationary)
    maps[title] = gp.fit(x, y).predict(targets)
    print(f"RMSE, {title.lower()}: {np.sqrt(np.mean((maps[title] - ripples(targets)) ** 2)):.3f}")
print(gp.kernel)

maps["Truth"] = ripples(targets)
figure, panels = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
colours = {"vmin": -0.9, "vmax": 0.9, "cmap": "RdBu_r"}
panels[0].scatter(*x.T, c=y, s=6, edgecolors="0.6", linewidths=0.2, **colours)
for panel, field in zip(panels[1:], maps.values(), strict=True):
    panel.imshow(field.reshape(130, 130), origin="lower", extent=(0, 1, 0, 1), **colours)
for panel, title in zip(panels, ["Points, with four holes", *maps], strict=True):
    panel.set(title=title, xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1), aspect="equal")
figure.savefig("non_stationary.png")
