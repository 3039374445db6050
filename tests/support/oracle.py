"""Equations 4–19 of the paper, taken literally: dense n × n matrices and a general Sylvester solver."""

import numpy as np
import scipy.linalg
import scipy.optimize

INFINITY = 1e11


def anchor_graph(views, anchors, sigma2, k):
    """(4) for each view; a paired row takes the mean of its two."""
    Z = np.zeros((len(views[0]), len(anchors[0])))
    for X, points, width in zip(views, anchors, sigma2, strict=True):
        for i in np.flatnonzero(~np.isnan(X[:, 0])):
            distances = ((X[i] - points) ** 2).sum(axis=1)
            near = np.argsort(distances)[:k]
            Z[i, near] += np.exp(-distances[near] / width) / np.exp(-distances[near] / width).sum()
    return Z / Z.sum(axis=1, keepdims=True)


class Problem:
    def __init__(self, views, Y, Z, beta, gamma, smoothing):
        n, has = len(Y), [~np.isnan(view[:, 0]) for view in views]
        self.T = [np.eye(n)[rows] for rows in has]
        self.M = [np.eye(rows.sum())[(has[0] & has[1])[rows]] for rows in has]
        self.X = [view[rows] - view[rows].mean(axis=0) for view, rows in zip(views, has, strict=True)]
        self.L = np.eye(n) - Z @ np.linalg.pinv(np.diag(Z.sum(axis=0))) @ Z.T  # (5)
        self.Y, self.U = Y, np.diag(INFINITY * Y.any(axis=1))
        self.beta, self.gamma, self.smoothing = beta, gamma, smoothing

    def f(self, Q, W, theta):
        """(12)"""
        left = self.L + self.U + sum(theta[v] * self.T[v].T @ self.T[v] for v in (0, 1))
        return np.linalg.solve(
            left, sum(theta[v] * self.T[v].T @ self.X[v] @ Q[v] @ W for v in (0, 1)) + self.U @ self.Y
        )

    def w(self, F, Q, theta):
        """(15)"""
        E = [self.X[v] @ Q[v] for v in (0, 1)]
        left = sum(theta[v] * E[v].T @ E[v] for v in (0, 1)) + self.beta * np.eye(Q[0].shape[1])
        return np.linalg.inv(left) @ sum(theta[v] * E[v].T @ self.T[v] @ F for v in (0, 1))

    def q(self, v, F, Q, W, theta):
        """(17) and (18); where the equation is singular, its least-squares solution of least norm."""
        X, paired, other = self.X[v], self.M[v] @ self.X[v], self.M[1 - v] @ self.X[1 - v]
        inverse = np.linalg.pinv(X.T @ X, rtol=1e-11)
        A, B = self.gamma * inverse @ paired.T @ paired, theta[v] * W @ W.T
        C = inverse @ (theta[v] * X.T @ self.T[v] @ F @ W.T + self.gamma * paired.T @ other @ Q[1 - v])
        if np.linalg.matrix_rank(paired, tol=1e-8) == X.shape[1]:
            return scipy.linalg.solve_sylvester(A, B, C)
        operator = np.kron(A, np.eye(len(B))) + np.kron(np.eye(len(A)), B.T)
        return np.linalg.lstsq(operator, C.ravel(), rcond=1e-11)[0].reshape(C.shape)

    def losses(self, F, Q, W):
        return np.array([((self.T[v] @ F - self.X[v] @ Q[v] @ W) ** 2).sum() for v in (0, 1)])

    def theta(self, losses):
        """(19), by a root of its derivative along the simplex."""
        first = scipy.optimize.brentq(
            lambda t: losses[0] - losses[1] + 2 * self.smoothing * (2 * t - 1), 0, 1, xtol=1e-14
        )
        return np.array([first, 1 - first])

    def objective(self, F, Q, W, theta):
        """(9), with the regulariser of (19)."""
        gap = self.M[0] @ self.X[0] @ Q[0] - self.M[1] @ self.X[1] @ Q[1]
        graph = np.trace(F.T @ self.L @ F) + np.trace((F - self.Y).T @ self.U @ (F - self.Y))
        penalties = self.beta * (W**2).sum() + self.gamma * (gap**2).sum() + self.smoothing * theta @ theta
        return graph + theta @ self.losses(F, Q, W) + penalties

    def solve(self, Q, W, iterations):
        """Algorithm 1."""
        Q, theta, objective = list(Q), np.full(2, 0.5), []
        for _ in range(iterations):
            F = self.f(Q, W, theta)
            W = self.w(F, Q, theta)
            for v in (0, 1):
                Q[v] = self.q(v, F, Q, W, theta)
            theta = self.theta(self.losses(F, Q, W))
            objective.append(self.objective(F, Q, W, theta))
        return self.f(Q, W, theta), W, Q, theta, np.array(objective)
