"""Hard short series in batches: is every "converged" true, and how often is the minimum the best?

Run: python benchmarks/soundness.py [--count 10000]
"""

import argparse
import itertools
import time

import jax
import mpmath
import numpy as np
from minima import random_problem
from scratch_store import use_empty_store

import jaxslra

# (rank, length), with an equal share of the series each.
SHAPES = [(3, 64), (4, 64), (5, 128), (6, 128)]
# `converged` promises 1e-6. The check in NumPy has its own rounding, so it allows ten times that.
LIMIT = 1e-5


def tangent_share(x: np.ndarray, signal: np.ndarray, poles: np.ndarray) -> float:
    """Lemma 3.2: the share of the residual in the tangent space Z(a²), by plain NumPy.

    Divided differences of the powers over nearby poles keep the columns apart where poles meet.
    """
    seen = np.flatnonzero(~np.isnan(x))
    span, columns, left = seen[-1] - seen[0] + 1, [], list(poles)
    while left:
        cluster = [left.pop()]
        for pole in cluster:
            near = [other for other in left if abs(other - pole) < max(1 / span, 0.1 - abs(pole))]
            cluster += near
            left = [other for other in left if other not in near]
        growing = abs(np.mean(cluster)) > 1
        nodes = np.repeat(1 / np.array(cluster) if growing else cluster, 2)
        step = np.diag(nodes) + np.eye(len(nodes), k=-1) / span
        rows = [np.eye(len(nodes))[0]]
        for _ in range(span - 1):
            rows.append(step @ rows[-1])
        columns.append(np.array(rows[::-1] if growing else rows)[seen - seen[0]])
    basis = np.hstack(columns)
    basis /= np.linalg.norm(basis, axis=0) + 1e-300
    residual = (x - signal)[seen]
    part = basis @ np.linalg.lstsq(basis, residual + 0j, rcond=1e-10)[0]
    return float(np.linalg.norm(part) / np.linalg.norm(residual))


def falls_nearby(x: np.ndarray, poles: np.ndarray) -> bool:
    """Whether a move of one mode, by 1e-10 to 1e-2, lowers the cost by 1e-12 in 80 digits.

    `tangent_share` scales each column to one on the observed samples. A pole at zero or infinity
    beside a gap has a column of about 1e-20 there, and then fails that check at a true minimum.
    """
    seen, growing = np.flatnonzero(~np.isnan(x)), np.abs(poles) > 1
    lags = np.where(growing, seen[-1] - seen[:, None], seen[:, None] - seen[0]).tolist()

    @mpmath.workdps(80)
    def cost(nodes: np.ndarray) -> mpmath.mpf:
        basis = mpmath.matrix([[*map(mpmath.power, nodes, row)] for row in lags])
        data = mpmath.matrix(x[seen])
        return mpmath.norm(data - basis * mpmath.lu_solve(basis.H * basis, basis.H * data)) ** 2

    nodes = poles.copy()
    nodes[growing] = 1 / poles[growing]
    lowest = cost(nodes) * (1 - 1e-12)
    for node, size, way in itertools.product(nodes, 10.0 ** np.arange(-10, -1), [1, -1, 1j, -1j]):
        step = size * way * (nodes == node) + np.conj(size * way) * (nodes == node.conjugate())
        if node.imag >= 0 and cost(nodes + step) < lowest:
            return True
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    count = parser.parse_args().count // len(SHAPES)
    rng, rows = np.random.default_rng(0), []
    columns = "Converged | Fail Lemma 3.2 | And are no minimum | As low as from the true poles"
    print(f"| Rank, length | {columns} | Seconds | CPU |\n" + "|---" * 7 + "|")
    for rank, n in SHAPES:
        problems = [random_problem(rank, n, rng) for _ in range(count)]
        x, true_poles = map(np.array, zip(*problems, strict=True))
        truth = np.asarray(jaxslra.fit(x, rank, init_poles=true_poles).cost)
        jax.block_until_ready(jaxslra.fit(x, rank))  # the time leaves compilation out
        started, cpu = time.perf_counter(), time.process_time()
        fit = jaxslra.fit(x, rank)
        converged, cost = np.asarray(fit.converged), np.asarray(fit.cost)
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
        poles = np.asarray(fit.poles)
        shares = np.array([*map(tangent_share, x, np.asarray(fit.signal), poles)])
        suspect = converged & ~(shares <= LIMIT)
        false = sum(map(falls_nearby, x[suspect], poles[suspect]))
        as_low = np.sum(cost <= truth * (1 + 1e-6))
        rows.append([converged.sum(), suspect.sum(), false, as_low, seconds, cpu])
        print(f"| {rank}, {n} | " + " | ".join(f"{v:.5g}" for v in rows[-1]) + " |", flush=True)
    print(
        f"| All {count * len(SHAPES)} | " + " | ".join(f"{v:.5g}" for v in np.sum(rows, 0)) + " |"
    )


if __name__ == "__main__":
    use_empty_store()
    main()
