"""One observable of every kind, for the problem of cases.py."""


class TimeAbove:
    def __init__(self, level):
        self.level = level

    def bind(self, probe):
        self.u, total = probe.u["u"], probe.state()

        def measure(t):
            if t > 0:
                total[:] += probe.k * (self.u.max(axis=0) > self.level)
            return total

        return measure


class Parts:
    def bind(self, probe):
        energy, centre, nodal = probe.integral("u^2"), probe.at([0.5]), probe.nodal("u")
        before = probe.previous("centre")
        return lambda t: energy() + centre() + before + nodal().max(axis=0) ** 2


OBSERVE = {
    "soon": {"probability": "hit", "below": 0.5},
    "energy": "u**2",
    "centre": {"at": [0.5]},
    "low": {"min": "u + x"},
    "peak": {"max": "u", "running": True},
    "hit": {"first_passage": "centre", "above": 0.15},
    "warm": {"probability": "u", "above": 0.05},
    "was_warm": {"probability": "u", "above": 0.15, "running": True},
    "average": {"time_average": "energy", "after": 0.1},
    "high": {"probability": "centre", "above": 0.05},
    "ever": {"probability": "centre", "above": 0.15, "running": True},
    "power": {"spectrum": "u", "after": 0.1},
    "last_power": {"spectrum": "u", "modes": 3},
    "covariance": {"correlation": "u", "after": 0.1},
    "last_covariance": {"correlation": "u"},
    "lost": {"outflow": "left", "cumulative": True},
    "own": TimeAbove(0.05),
    "own_parts": Parts(),
}
