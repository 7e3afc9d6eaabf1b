"""The GH likelihood in JAX, from the formulas: value, gradient and Hessian in one compiled function."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

jax.config.update("jax_enable_x64", True)
TRUTH = np.array([*np.log([1.75, 0.6, 2.5]), 0.1, 0.1, 0.1, 0.05, 0.2, 0.25])


def loglik(p, x, log_time, dead, rate):
    kappa, alpha = jnp.exp(p[1]), jnp.exp(p[2])
    a, b = x @ p[3:6], x @ p[6:]
    log_z = kappa * (log_time + a - p[0])
    z = jnp.exp(log_z)
    log_weibull = jnp.log(-jnp.expm1(-z))
    log_survival = jnp.log(-jnp.expm1(alpha * log_weibull))
    log_hazard = p[1] + p[2] + log_z - log_time - a + (alpha - 1) * log_weibull - z - log_survival + b
    return jnp.sum(dead * jnp.log(rate + jnp.exp(log_hazard)) + log_survival * jnp.exp(b - a))


@jax.jit
def _derivatives(p, *data):
    def gradient(p):
        value, slope = jax.value_and_grad(loglik)(p, *data)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(p)
    return value, slope, hessian


def one_pass(frame):
    columns = (frame[["agec", "sex", "w"]], np.log(frame["time"]), frame["dead"], frame["rate"])
    data = [jnp.asarray(column.to_numpy(float)) for column in columns]
    return lambda p: [np.asarray(part) for part in _derivatives(p, *data)]


def fit(frame):
    """From the true values, with one pass a step."""
    evaluate, seen = one_pass(frame), {}

    def part(k):
        def function(p):
            if p.tobytes() not in seen:
                seen[p.tobytes()] = evaluate(p)
            return -seen[p.tobytes()][k] / len(frame)

        return function

    return float(-minimize(part(0), TRUTH, method="trust-exact", jac=part(1), hess=part(2), tol=1e-7).fun * len(frame))
