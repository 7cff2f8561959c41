"""Correct a robot's drifting path, from its odometry and from places that it has seen twice.

A pose is (x, y, heading), and each edge measures one pose as seen from another. Equal bounds fix
the first pose. No derivatives are given: the sparsity of the Jacobian is found from the residuals.
"""

import numpy as np

from lmec_scipy import least_squares

LAP, LAPS = 40, 3
SIGMA = np.array([0.02, 0.02, 0.01])
POSES = LAP * LAPS
#: From each pose to the next, and from every fifth to the same place a lap later.
EDGES = np.array(
    [(i, i + 1) for i in range(POSES - 1)] + [(i, i + LAP) for i in range(0, POSES - LAP, 5)]
)


def seen(poses):
    """The second pose of each edge, in the frame of the first."""
    first, second = poses[EDGES[:, 0]], poses[EDGES[:, 1]]
    (dx, dy, turn), heading = (second - first).T, first[:, 2]
    cos, sin = np.cos(heading), np.sin(heading)
    return np.column_stack([cos * dx + sin * dy, cos * dy - sin * dx, turn])


def dead_reckoning(steps):
    poses = [np.zeros(3)]
    for ahead, left, turn in steps:
        cos, sin = np.cos(poses[-1][2]), np.sin(poses[-1][2])
        poses.append(poses[-1] + [cos * ahead - sin * left, sin * ahead + cos * left, turn])
    return np.array(poses)


TRUTH = dead_reckoning(np.tile([1.0, 0.0, 2 * np.pi / LAP], (POSES - 1, 1)))
MEASURED = np.random.default_rng(0).normal(seen(TRUTH), SIGMA)


def residuals(unknowns):
    misfit = seen(unknowns.reshape(-1, 3)) - MEASURED
    misfit[:, 2] = (misfit[:, 2] + np.pi) % (2 * np.pi) - np.pi
    return (misfit / SIGMA).ravel()


if __name__ == "__main__":
    start = dead_reckoning(MEASURED[: POSES - 1])
    reach = np.full(start.size, np.inf)
    reach[:3] = 0
    result = least_squares(residuals, start.ravel(), bounds=(-reach, reach))
    print(result.summary([-3, -2, -1], absolute_sigma=True))
    print()
    for label, poses in ("odometry", start), ("corrected", result.x.reshape(-1, 3)):
        print(f"Largest error, {label}: {np.hypot(*(poses - TRUTH)[:, :2].T).max():.2f} m")
