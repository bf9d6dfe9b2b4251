"""Map a moving field on the whole globe from a satellite's track. Usage: global_tracks.py [POINTS]"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import dnsgp


def waves(longitude, latitude, day):
    """A pattern that drifts east by 12° a day."""
    return np.cos(np.radians(latitude)) * np.sin(np.radians(3 * (longitude - 12 * day) + 2 * latitude))


# Six days of an inclined orbit, under which the Earth turns.
count = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
day = np.linspace(0, 6, count)
phase, tilt = 2 * np.pi * 12.7 * day, np.radians(80)
latitude = np.degrees(np.arcsin(np.sin(tilt) * np.sin(phase)))
longitude = (np.degrees(np.arctan2(np.cos(tilt) * np.sin(phase), np.cos(phase))) - 360 * day) % 360 - 180
track = np.column_stack([longitude, latitude, day])
values = waves(*track.T) + np.random.default_rng(0).normal(0, 0.1, count)

# The map for day 5, without time and with it. Learned lengths are in kilometres and days.
east, north = np.meshgrid(np.arange(-178, 180, 4), np.arange(-88, 90, 4))
targets = np.column_stack([east.ravel(), north.ravel(), np.full(east.size, 5.0)])
maps = {}
for title, columns in (("Time ignored", 2), ("Space and time", 3)):
    gp = dnsgp.learn(track[:, :columns], values, geometry="sphere", stationary=True)
    maps[title] = gp.fit(track[:, :columns], values).predict(targets[:, :columns])
    print(f"RMSE, {title.lower()}: {np.sqrt(np.mean((maps[title] - waves(*targets.T)) ** 2)):.3f}")

maps["Truth on day 5"] = waves(*targets.T)
figure, panels = plt.subplots(1, 4, figsize=(10, 1.7), layout="constrained", subplot_kw={"projection": "mollweide"})
colours = {"vmin": -1, "vmax": 1, "cmap": "RdBu_r"}
panels[0].scatter(*np.radians(track[:, :2].T), c=values, s=1, **colours)
for panel, field in zip(panels[1:], maps.values(), strict=True):
    panel.pcolormesh(np.radians(east), np.radians(north), field.reshape(east.shape), **colours)
for panel, title in zip(panels, ["Six days of track", *maps], strict=True):
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("global_tracks.png")
