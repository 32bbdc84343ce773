"""How often each effort is at least as good as a descent from the true poles.

Run: python benchmarks/minima.py [--per-shape 46] [--seed 0]
"""

import argparse
import time

import numpy as np
from scratch_store import use_empty_store

import jaxslra

EFFORTS = ("quick", "normal", "thorough")
# (rank, length). Few shapes keep compilation short.
SHAPES = list(
    zip(range(2, 13), [60, 200, 100, 500, 150, 300, 1200, 200, 400, 250, 600], strict=True)
)


def random_poles(rank: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """Real poles and pairs: undamped, damped or growing; a third of the pairs close to another."""
    poles: list[complex] = []
    while len(poles) < rank:
        damping = rng.choice([0, rng.uniform(0, 4), rng.uniform(4, 20), -rng.uniform(0, 3)]) / n
        pairs = [p for p in poles if p.imag > 0]
        if rank - len(poles) == 1 or rng.random() < 0.2:
            poles.append(complex(np.exp(-damping - rng.uniform(0, 1) / n)))
            continue
        angle = rng.uniform(0.02, np.pi - 0.02)
        if pairs and rng.random() < 1 / 3:
            angle = np.angle(rng.choice(pairs)) + 2 * np.pi * rng.uniform(0.3, 1.5) / n
        pole = np.exp(-damping + 1j * angle)
        poles += [pole, pole.conjugate()]
    return np.array(poles)


def random_problem(rank: int, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Amplitudes over three decades, 0 to 60 dB of signal to noise, and up to 30% gaps."""
    poles, t = random_poles(rank, n, rng), np.arange(n)
    signal = np.zeros(n)
    for pole in poles[poles.imag >= 0]:
        phase = np.exp(2j * np.pi * rng.random()) if pole.imag else rng.choice([-1, 1])
        wave = (phase * pole**t).real
        signal += 10 ** rng.uniform(-3, 0) * wave / np.abs(wave).max()
    noise = np.sqrt(np.mean(signal**2)) * 10 ** (-rng.uniform(0, 60) / 20)
    x = signal + noise * rng.standard_normal(n)
    share, pattern = rng.uniform(0, 0.3), rng.choice(["none", "scattered", "run"])
    if pattern == "scattered":
        x[rng.random(n) < share] = np.nan
    elif pattern == "run":
        start = rng.integers(n - int(share * n))
        x[start : start + int(share * n)] = np.nan
    return x, poles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per-shape", type=int, default=46)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--efforts", nargs="+", default=EFFORTS, choices=EFFORTS)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    good: dict[str, list[bool]] = {effort: [] for effort in args.efforts}
    converged: dict[str, list[bool]] = {effort: [] for effort in args.efforts}
    for rank, n in SHAPES:
        problems = [random_problem(rank, n, rng) for _ in range(args.per_shape)]
        x, poles = map(np.array, zip(*problems, strict=True))
        truth = np.asarray(jaxslra.fit(x, rank, init_poles=poles).cost)
        line = f"rank {rank:2}, N = {n:4}:"
        for effort in args.efforts:
            started = time.perf_counter()
            fit = jaxslra.fit(x, rank, effort=effort)
            reached = np.asarray(fit.cost) <= truth * (1 + 1e-6)
            good[effort] += list(reached)
            converged[effort] += list(np.asarray(fit.converged))
            line += f"  {effort} {reached.sum()}/{len(x)} ({time.perf_counter() - started:.0f} s)"
        print(line, flush=True)
    print("\n| Effort | As good as from the true poles | Converged |\n|---|---|---|")
    for effort, results in good.items():
        share = f"{np.mean(results):.1%} ({sum(results)} of {len(results)})"
        print(f"| {effort} | {share} | {np.mean(converged[effort]):.1%} |")


if __name__ == "__main__":
    use_empty_store()
    main()
