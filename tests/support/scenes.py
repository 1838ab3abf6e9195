"""Scenes of unnamed targets as real sensors give them, made without the simulator. Places are complex."""

import math
from typing import NamedTuple

import numpy as np

import primex


class Scene(NamedTuple):
    topology: dict
    scenario: dict
    rows: list
    truth: list

    def tracked(self, method="centralized", **options):
        return primex.simulate(
            self.topology, self.scenario, measurements=self.rows, truth=self.truth, method=method, **options
        )

    def with_targets(self, **keys):
        return self._replace(scenario=self.scenario | {"targets": self.scenario["targets"] | keys})

    def with_sensors(self, **keys):
        nodes = {k: v | {"sensor": v["sensor"] | keys} for k, v in self.topology["nodes"].items()}
        return self._replace(topology=self.topology | {"nodes": nodes})

    def fitted(self):
        fit = primex.fit(self.topology, self.scenario, measurements=self.rows)
        return self._replace(topology=fit.topology, scenario=fit.scenario)


def scene(sensors, rows, times, paths, q, speed, cutoff):
    """`sensors` maps a name to its place and keys. They are linked in a line. An absent target is NaN."""
    nodes = {name: {"position": [at.real, at.imag], "sensor": keys} for name, (at, keys) in sensors.items()}
    topology = {"nodes": nodes, "links": [[a, b] for a, b in zip(nodes, [*nodes][1:], strict=False)]}
    scenario = {
        "motion": {"kind": "constant-velocity", "q": q},
        "targets": {"associate": True, "speed": speed, "cutoff": cutoff},
    }
    truth = [
        {"time": time, "target": f"t{k}", "x": at.real, "y": at.imag}
        for time, places in zip(times, paths, strict=True)
        for k, at in enumerate(places)
        if not np.isnan(at)
    ]
    return Scene(topology, scenario, sorted(rows, key=lambda row: row["time"]), truth)


def normal(random, shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def within(random, radius, count):
    return radius * np.sqrt(random.random(count)) * np.exp(1j * math.tau * random.random(count))


def straight(random, times, count, radius, speed):
    velocities = speed * np.exp(1j * math.tau * random.random(count))
    return within(random, radius, count) + np.outer(times - times.mean(), velocities)


def detected(random, places, chance=0.9):
    return places[(random.random(len(places)) < chance) & ~np.isnan(places)]


def positions(random, time, name, places, sigma):
    places = places + sigma * normal(random, len(places))
    return [{"time": time, "sensor": name, "x": at.real, "y": at.imag} for at in places]


def plots(random, time, name, offsets, sigmas):
    ranges = np.abs(np.abs(offsets) + random.normal(0, sigmas[0], len(offsets)))
    bearings = np.angle(offsets * np.exp(1j * random.normal(0, sigmas[1], len(offsets))))
    return [
        {"time": time, "sensor": name, "range": r, "bearing": b}
        for r, b in zip(ranges, bearings, strict=True)
    ]


def room(seed, people=6, seconds=30, rate=15, sigma=0.08):
    """People mill about in 5 m by 3 m, keep clear of each other, and hide each other from the cameras."""
    random = np.random.default_rng(seed)
    cameras = {"door": -0.3 - 0.3j, "window": 5.3 - 0.3j}

    def anywhere(count):
        return random.uniform(0.3, 4.7, count) + 1j * random.uniform(0.3, 2.7, count)

    places = 0.5 + 4 * np.arange(people) / (people - 1) + 1j * (0.8 + 1.4 * (np.arange(people) % 2))
    goals = anywhere(people)
    velocities = np.zeros(people, complex)
    times = np.arange(seconds * rate) / rate
    paths = []
    rows = []
    for time in times:
        goals = np.where(np.abs(goals - places) < 0.4, anywhere(people), goals)
        gaps = places[:, None] - places
        pushes = (gaps / (np.abs(gaps) + 1e-9) * 3 * np.exp((0.5 - np.abs(gaps)) / 0.15)).sum(axis=1)
        wanted = 0.8 * (goals - places) / np.abs(goals - places)
        velocities += ((wanted - velocities) / 0.6 + pushes) / rate
        places = places + velocities / rate
        paths.append(places)
        for name, camera in cameras.items():
            rays = places - camera
            others = rays / (rays / np.abs(rays))[:, None]
            is_hidden = ((np.abs(others.imag) < 0.2) & (others.real < np.abs(rays)[:, None] - 0.1)).any(
                axis=1
            )
            seen = [*detected(random, places[~is_hidden], 0.95), *anywhere(random.poisson(0.1))]
            rows += positions(random, time, name, np.array(seen), sigma)
    sensors = {name: (at, {"kind": "position", "sigma": sigma}) for name, at in cameras.items()}
    return scene(sensors, rows, times, paths, q=0.5, speed=1.0, cutoff=0.5)


def pillar(seed, cameras=1, hidden=0.6):
    """Three walkers at 30 Hz. Each is hidden from all cameras for a while."""
    random = np.random.default_rng(seed)
    times = np.arange(180) / 30
    paths = straight(random, times, 3, 5, 1.2)
    starts = random.uniform(1.5, 4, 3)
    keys = {"kind": "position", "sigma": 0.05, "reach": 12.0, "clutter": 0.1}
    sensors = {f"cam{k}": (0j, keys) for k in range(cameras)}
    rows = []
    for time, places in zip(times, paths, strict=True):
        for name in sensors:
            seen = detected(random, places[(time < starts) | (time > starts + hidden)])
            rows += positions(
                random, time, name, np.append(seen, within(random, 12, random.poisson(0.1))), 0.05
            )
    return scene(sensors, rows, times, paths, q=0.5, speed=1.5, cutoff=1.0)


def doubles(seed, share=0.4):
    """A lidar often reports a vehicle twice."""
    random = np.random.default_rng(seed)
    times = np.arange(120) / 10
    paths = straight(random, times, 3, 30, 4)
    rows = []
    for time, places in zip(times, paths, strict=True):
        seen = detected(random, places, 0.95)
        seen = [*seen, *detected(random, seen, share), *within(random, 60, random.poisson(1))]
        rows += positions(random, time, "lidar", np.array(seen), 0.3)
    sensors = {"lidar": (0j, {"kind": "position", "sigma": 0.3, "reach": 60.0, "clutter": 1.0})}
    return scene(sensors, rows, times, paths, q=1.0, speed=5.0, cutoff=3.0)


def sea(seed):
    """A radar's clutter crowds around it."""
    random = np.random.default_rng(seed)
    times = 2.5 * np.arange(80)
    paths = straight(random, times, 3, 300, 4) + 1500 * np.exp(2j * np.arange(3))
    rows = []
    for time, places in zip(times, paths, strict=True):
        count = random.poisson(10)
        waves = (30 + random.exponential(200, count)) * np.exp(1j * math.tau * random.random(count))
        rows += plots(random, time, "radar", np.append(detected(random, places), waves), [8, 0.01])
    keys = {"kind": "range-bearing", "sigma": [8, 0.01], "reach": 3000.0, "clutter": 10.0}
    return scene({"radar": (0j, keys)}, rows, times, paths, q=0.05, speed=5.0, cutoff=50.0)


def sweep(seed, period=2.5, boats=8, clutter=2.0, turn=1):
    """A radar stamps each plot with the time at which its beam passed."""
    random = np.random.default_rng(seed)
    times = period * np.arange(41)
    paths = straight(random, times, boats, 2000, 10 / period)
    rows = []
    for time, places, later in zip(times, paths, paths[1:], strict=False):
        places = places + (later - places) * (turn * np.angle(places) / math.tau % 1)
        for at in np.append(detected(random, places), within(random, 3000, random.poisson(clutter))):
            stamp = round(time + period * (turn * np.angle(at) / math.tau % 1), 4)
            rows += plots(random, stamp, "radar", np.array([at]), [5, 0.005])
    keys = {"kind": "range-bearing", "sigma": [5, 0.005], "reach": 3000.0, "clutter": clutter}
    return scene({"radar": (0j, keys)}, rows, times, paths, q=0.01, speed=12 / period, cutoff=50.0)


def dense(seed, speed=9, clutter=66.0):
    """Twelve targets come and go among many false readings."""
    random = np.random.default_rng(seed)
    times = np.arange(100.0)
    paths = straight(random, times, 12, 500, speed)
    born = np.repeat([0, 20, 40, 60], 3)
    paths[(times[:, None] < born) | (times[:, None] > born + random.uniform(60, 140, 12))] = np.nan
    rows = []
    for time, places in zip(times, paths, strict=True):
        seen = np.append(detected(random, places, 0.88), within(random, 1130, random.poisson(clutter)))
        rows += positions(random, time, "radar", seen, 10)
    keys = {
        "kind": "position",
        "sigma": 10.0,
        "reach": 1130.0,
        "clutter": clutter,
        "detection_probability": 0.88,
    }
    return scene({"radar": (0j, keys)}, rows, times, paths, q=25.0, speed=10.0, cutoff=100.0)


def radars(seed, degrees=0.0, shift=0j, boats=4, steps=60, wider=1.0, third=False):
    """The east radar is turned and moved, and all are `wider` in their noise than they state."""
    random = np.random.default_rng(seed)
    times = 2.5 * np.arange(steps)
    paths = straight(random, times, boats, 900, 4) + 1200j
    sites = {"west": -1000 + 0j, "east": 1000 + 0j} | ({"north": 3000j} if third else {})
    rows = []
    for time, places in zip(times, paths, strict=True):
        for name, site in sites.items():
            offsets = detected(random, places) - site
            if name == "east":
                offsets = (offsets - shift) * np.exp(-1j * math.radians(degrees))
            offsets = np.append(offsets, within(random, 3500, random.poisson(1)))
            rows += plots(random, time, name, offsets, [5 * wider, 0.004 * wider])
    keys = {"kind": "range-bearing", "sigma": [5, 0.004], "reach": 3500.0, "clutter": 1.0}
    sensors = {name: (site, keys) for name, site in sites.items()}
    return scene(sensors, rows, times, paths, q=0.01, speed=5.0, cutoff=50.0)


def turns(seed, q=0.1):
    """Two walkers turn on their heels every few seconds."""
    random = np.random.default_rng(seed)
    times = np.arange(200) / 10
    phases = math.tau * (times[:, None] / random.uniform(8, 12, 2) + random.random(2))
    paths = np.cumsum(0.14 * np.tanh(8 * np.sin(phases)), axis=0) + np.array([-2j, 3j])
    rows = []
    for time, places in zip(times, paths, strict=True):
        seen = np.append(detected(random, places, 0.95), within(random, 12, random.poisson(0.1)))
        rows += positions(random, time, "cam", seen, 0.05)
    sensors = {"cam": (0j, {"kind": "position", "sigma": 0.05, "reach": 12.0, "clutter": 0.1})}
    return scene(sensors, rows, times, paths, q=q, speed=1.5, cutoff=1.0)


def corridor(seed, cameras=30):
    """Each camera has a room and a walker of its own, and none states how far it sees."""
    random = np.random.default_rng(seed)
    times = np.arange(30) / 10
    rooms = 10.0 * np.arange(cameras)
    paths = straight(random, times, cameras, 1, 1) + rooms
    sensors = {f"cam{k}": (complex(at), {"kind": "position", "sigma": 0.05}) for k, at in enumerate(rooms)}
    rows = [
        row
        for time, places in zip(times, paths, strict=True)
        for name, at in zip(sensors, places, strict=True)
        for row in positions(random, time, name, np.array([at]), 0.05)
    ]
    return scene(sensors, rows, times, paths, q=0.5, speed=1.0, cutoff=1.0)
