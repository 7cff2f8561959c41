"""The paper's Algorithm 2 in plain dense algebra, with its symbols. It imports none of the package.

Where the text cannot be followed to the letter, it is read so:

- y minimises ‖J_FᵀF + Jᵀy‖, and W comes from a pseudo-inverse, since J may lack full row rank.
- A rejection computes both parts of the step anew, and R after them. k advances on acceptance.
- The weights μ are equal, and a₀ is set at the first trial.
"""

from collections import deque

import numpy as np
from numpy.linalg import norm, pinv, solve

NU, RHO_1, RHO_2, XI, ALPHA, BETA = 5, 1e-2, 1e-2, 0.75, 0.1, 0.1
GAMMA_0, GAMMA_MIN, SHRINK, GROW = 1.0, 1e-16, 0.9, 2.0


def iterates(residuals, residual_jac, constraints, constraint_jac, x0):
    """Yield x₁, x₂, ... without end, each with the γ that the next step starts from."""

    def lagrangian(x, y):
        return 0.5 * norm(residuals(x)) ** 2 + y @ constraints(x)

    x, gamma, k, a_0 = np.array(x0, dtype=float), GAMMA_0, 0, None
    past_squares, past_lagrangians = deque(maxlen=NU), deque(maxlen=NU)
    identity = np.eye(x.size)
    while True:
        # Step 1
        F, J_F, C, J = residuals(x), residual_jac(x), constraints(x), constraint_jac(x)
        y = -pinv(J.T) @ J_F.T @ F
        W = identity - pinv(J) @ J
        gradient = J_F.T @ F + J.T @ y
        past_squares.append(C @ C)
        past_lagrangians.append(lagrangian(x, y))

        while True:
            # Steps 3 and 4. With exact solves, t̃ and t are the same.
            n = -J.T @ solve(J @ J.T + gamma * np.eye(C.size), C)
            H = J_F.T @ J_F + gamma * identity
            g = gradient + H @ n
            g_hat = W @ g
            t = -W @ solve(W @ H @ W + identity - W, g_hat)
            s = n + t

            # Step 2, which is Algorithm 1
            if a_0 is None:
                a_0 = min(0.1 * max(1, norm(C)), norm(g_hat) + norm(C))
            a_k = a_0 / np.sqrt(k + 1)
            relaxed = norm(C) < min(ALPHA * a_k, BETA * norm(g_hat))
            R = min(a_k**2, g_hat @ g_hat) if relaxed else C @ C

            # Step 5
            pred_c = 0.5 * (C @ C - norm(C + J @ n) ** 2 - gamma * n @ n)
            pred_t = -0.5 * t @ H @ t - g_hat @ t
            pred_l = pred_t - 0.5 * n @ H @ n - gradient @ n + 0.5 * (gamma * t + g) @ (n - W @ n)
            rared_c = 0.5 * (max(R, np.mean(past_squares)) - norm(constraints(x + s)) ** 2)
            rared_l = max(past_lagrangians[-1], np.mean(past_lagrangians)) - lagrangian(x + s, y)
            accepted = rared_c >= RHO_1 * pred_c
            if pred_t >= max(pred_c, max(pred_c, 0) ** XI) and pred_l >= RHO_2 * pred_t:
                accepted = accepted and rared_l >= RHO_1 * pred_l
            if accepted:
                break
            gamma *= GROW

        x, gamma = x + s, max(GAMMA_MIN, SHRINK * gamma)
        k += bool(relaxed and np.mean(past_squares) <= R)
        yield x, gamma
