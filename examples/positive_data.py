"""Keep a concentration and its interval above zero. Usage: positive_data.py [POINTS]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import dnsgp


def concentration(distance):
    return np.exp(1.6 * np.sin(distance) + 0.7 * np.sin(2.7 * distance))


count = int(sys.argv[1]) if len(sys.argv) > 1 else 60
random = np.random.default_rng(1)
x = random.uniform(0, 15, count)
y = concentration(x) * random.lognormal(0, 0.2, count)
targets = np.linspace(0, 15, 400)

figure, panels = plt.subplots(1, 2, figsize=(10, 3), layout="constrained", sharey=True)
for panel, transform in zip(panels, (None, "log"), strict=True):
    posterior = dnsgp.learn(x, y, transform=transform).fit(x, y)
    mean = posterior.predict(targets)
    low, high = posterior.quantile(targets, [0.025, 0.975])
    print(f"RMSE, transform={transform}: {np.sqrt(np.mean((mean - concentration(targets)) ** 2)):.3f}")

    panel.fill_between(targets, low, high, alpha=0.3, label="95% interval")
    panel.plot(targets, mean, label="Mean")
    panel.plot(x, y, "k.", label="Samples")
    panel.axhline(0, color="tab:red", linewidth=0.8)
    panel.set(title=f"transform={transform!r}", xlabel="km")
panels[0].set_ylabel("Concentration")
panels[1].legend()
figure.savefig("positive_data.png")
