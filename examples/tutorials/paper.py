# %% [markdown]
# # The paper, step by step
#
# We build the objects of Zvonarev and Golyandina's paper on a small simulated series: the
# parameterization S_τ, the projection, and its Jacobian. [The mathematics](../../mathematics/)
# has the notation. Indices start at 0.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxslra

N, TAU = 40, 2

# %% [markdown]
# ## The parameterization S_τ
#
# A series of rank r has 2r degrees of freedom. S_τ takes them as r boundary values and r
# coefficients of a recurrence (the GLRR), whose entry τ is fixed at -1. Here r = 2 and τ = 2, so
# `s[n+2] = -0.9·s[n] + 1.4·s[n+1]`, from the first two samples. `coordinates` is the inverse.

# %%
true_coefs = np.array([-0.9, 1.4])
s = jaxslra.parameterize(boundary=[1.0, 0.5], coefs=true_coefs, tau=TAU, n=N)
print("Rank of its Hankel matrix:", np.linalg.matrix_rank(np.asarray(jaxslra.hankel(s, 10)), 1e-9))
print("Back again:", *jaxslra.coordinates(s, rank=2, tau=TAU))

# %% [markdown]
# ## The projection
#
# All series that obey one GLRR `a` form a subspace Z(a) of dimension r. `project` gives its
# nearest point to the data. We check that against an orthonormal basis of Z(a).

# %%
x = np.asarray(s) + 0.1 * np.random.default_rng(0).standard_normal(N)


def projection(coefs: jax.Array, derivative: str = "analytic") -> jax.Array:
    return jaxslra.project(x, jnp.append(coefs, -1.0), derivative=derivative)


Z = np.asarray(jaxslra.basis([*true_coefs, -1.0], N))
print(f"Difference from Z Z'x: {abs(projection(true_coefs) - Z @ (Z.T @ x)).max():.0e}")

# %% [markdown]
# ## The Jacobian, two ways
#
# Lemma 3.3 gives the derivative of the projection in the coefficients. `vpgn_jacobian` is that
# formula. `derivative="autodiff"` lets JAX differentiate the projection's code instead.

# %%
analytic = jaxslra.vpgn_jacobian(x, true_coefs, tau=TAU)
autodiff = jax.jit(jax.jacfwd(lambda coefs: projection(coefs, "autodiff")))(true_coefs)
mismatch = abs(analytic - autodiff).max() / abs(analytic).max()
print(f"Shape {analytic.shape}; relative difference {mismatch:.0e}")

# %% [markdown]
# ## Gauss-Newton
#
# With the amplitudes projected out, only the coefficients remain to be found. Gauss-Newton steps
# on them are the paper's VPGN, here without its line search. They end where `fit` does.

# %%
path = [np.array([-0.8, 1.25])]
for _ in range(12):
    jacobian = np.asarray(jaxslra.vpgn_jacobian(x, path[-1], tau=TAU))
    residual = x - np.asarray(projection(path[-1]))
    path.append(path[-1] + np.linalg.lstsq(jacobian, residual)[0])

fit = jaxslra.fit(x, rank=2)
target = np.asarray(fit.glrr[:2] / -fit.glrr[2])
print("Gauss-Newton:", path[-1].round(6))
print("fit:         ", target.round(6))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(x, ".", color="0.55", label="data")
left.plot(projection(path[0]), lw=1, label="projection at the start")
left.plot(projection(path[-1]), label="at the minimum")
left.set(xlabel="n")
left.legend(frameon=False)
right.plot(analytic, label=["in a[0]", "in a[1]"])
right.plot(autodiff, ".", color="black", ms=4, label=["autodiff", None])
right.set(xlabel="n", ylabel="the Jacobian, by Lemma 3.3")
right.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

# %% [markdown]
# ## The solvers
#
# `fit(x, 2, method="vpgn")` runs the paper's whole Algorithm 7. With `history=True` it keeps the
# cost, the step γ and the GLRR of each iteration. We give all four methods one start, and run each
# with both Jacobians.

# %%
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for width, method in zip([7, 4, 1.5, 1.5], ["vpgn", "s-vpgn", "s-vpgn-h", "fft-vpgn"], strict=True):
    options = {"method": method, "init_glrr": [*path[0], -1.0], "history": True}
    by_formula = jaxslra.fit(x, 2, **options).history
    by_autodiff = jaxslra.fit(x, 2, derivative="autodiff", **options).history
    axes.semilogy(np.maximum(by_formula.cost - fit.cost, 1e-15), lw=width, label=method)
    (dots,) = axes.semilogy(np.maximum(by_autodiff.cost - fit.cost, 1e-15), "k.")
dots.set_label("each with autodiff")
axes.set(xlabel="iteration", ylabel="cost above the minimum")
axes.legend(frameon=False)
plt.show()

# %% [markdown]
# On this short series the paper's three methods take the same steps, with either Jacobian.
# `"fft-vpgn"` adds Newton's second-order term, and needs fewer. The three part on long series with
# clustered poles: `examples/reproduce_paper.py` draws
# [the paper's figures](../../mathematics/#the-papers-figures) of that.
