"""The model written the slow way, with one row for each response and N × N matrices. It shares no code with jbgp."""

import numpy as np
from scipy.special import expit


def power_exponential(A, B, theta, power=2.0):
    return np.exp(-np.sum(np.abs(A[:, None] - B) ** power / np.asarray(theta), axis=-1))


def matern(A, B, theta, nu):
    u = 2 * np.sqrt(nu) * np.abs(A[:, None] - B) / np.asarray(theta)
    return np.prod({0.5: 1, 1.5: 1 + u, 2.5: 1 + u + u**2 / 3}[nu] * np.exp(-u), axis=-1)


def logit_normal(mean, variance):
    """The first two central moments of p, by the trapezoid rule, which converges geometrically here."""
    z = np.linspace(-12, 12, 2401)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    p = expit(np.asarray(mean)[..., None] + np.sqrt(variance)[..., None] * z)
    first = p @ weights
    return first, (p - first[..., None]) ** 2 @ weights


def rows(X, Y, order=1, covariates=(), regressors=lambda x: x):
    """The inputs, step, model matrix and response of every usable cell."""
    Y = Y[:, None] if Y.ndim == 2 else Y
    found = []
    for i, replicate, t in np.ndindex(Y.shape):
        lags = [Y[i, replicate, t - lag] if t >= lag else 0.0 for lag in range(1, order + 1)]
        if not np.isnan([Y[i, replicate, t], *lags]).any():
            own = [np.broadcast_to(values, Y.shape[::2])[i, t] for values in covariates]
            found.append((X[i], t, [1.0, *regressors(X[i]), *lags, *own], Y[i, replicate, t]))
    return [np.array(part) for part in zip(*found, strict=True)]


class Naive:
    """The mode at given parameters. β is solved for, unless `coef` is among them."""

    def __init__(self, X, Y, parameters, order=1, correlation=power_exponential, **terms):
        self.parameters, self.correlation, self.order, self.terms = parameters, correlation, order, terms
        self.x, self.t, self.D, self.y = rows(X, Y, order, **terms)
        self.cells = self.x, self.t, self.D
        self.S = self.covariance(self.cells, self.cells)
        same = (self.t[:, None] == self.t) & (self.x[:, None] == self.x).all(axis=-1)
        self.S = self.S + parameters.get("nugget", 0.0) * same
        series = Y.reshape(-1, Y.shape[-1])
        self.series = rows(np.arange(len(series))[:, None], series, order)[0][:, 0]
        self.S = self.S + parameters.get("series_variance", 0.0) * (self.series[:, None] == self.series)
        self.eta = np.zeros(len(self.y))
        for _ in range(50):
            p = expit(self.eta)
            self.w = p * (1 - p)
            self.z = self.eta + (self.y - p) / self.w
            self.Vi = np.linalg.inv(self.S + np.diag(1 / self.w))
            self.C = np.linalg.inv(self.D.T @ self.Vi @ self.D)
            self.coef = parameters.get("coef", self.C @ self.D.T @ self.Vi @ self.z)
            self.alpha = self.Vi @ (self.z - self.D @ self.coef)
            previous, self.eta = self.eta, self.D @ self.coef + self.S @ self.alpha
            if np.abs(self.eta - previous).max() < 1e-10:
                break
        self.prior_energy = self.alpha @ self.S @ self.alpha / 2

    def covariance(self, left, right):
        """Between cells given as inputs, steps and rows of the model matrix."""
        (x, t, _), (other_x, other_t, _), given = left, right, self.parameters
        total = given["variance"] * self.correlation(x, other_x, given["theta"]) * (t[:, None] == other_t)
        if "persistent_variance" in given:
            total = total + given["persistent_variance"] * self.correlation(x, other_x, given["persistent_theta"])
        return total

    def reml(self, other):
        """The paper's REML objective for this working response, at the covariance of `other`."""
        V = other.S + np.diag(1 / self.w)
        Vi = np.linalg.inv(V)
        information = self.D.T @ Vi @ self.D
        P = Vi - Vi @ self.D @ np.linalg.solve(information, self.D.T @ Vi)
        return (np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1] + self.z @ P @ self.z) / 2

    def laplace(self):
        fit = np.sum(self.y * self.eta - np.logaddexp(0, self.eta))
        determinant = np.linalg.slogdet(np.eye(len(self.y)) + self.w[:, None] * self.S)[1]
        return fit - self.prior_energy - determinant / 2

    def latent(self, X_new, history, **terms):
        """Universal kriging: the logits' mean and covariance, by row and then step, without a new series' intercept."""
        _, t, D = new = rows(X_new, history, self.order, **self.terms | terms)[:3]
        cross = self.covariance(new, self.cells)
        left = D - cross @ self.Vi @ self.D
        prior = self.covariance(new, new) + self.parameters.get("nugget", 0.0) * np.eye(len(t))
        return D @ self.coef + cross @ self.alpha, prior - cross @ self.Vi @ cross.T + left @ self.C @ left.T

    def predict(self, X_new, history, **terms):
        mean, covariance = self.latent(X_new, history, **terms)
        return [part.reshape(history.shape) for part in logit_normal(mean, np.diag(covariance))]


class NaiveShifted(Naive):
    """Moved from the mode towards the mean."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        C = self.C * ("coef" not in self.parameters)
        left = self.D - self.S @ self.Vi @ self.D
        variance = np.diag(self.S - self.S @ self.Vi @ self.S + left @ C @ left.T)
        shift = (expit(self.eta) - 0.5) * variance / np.sqrt(1 + np.pi * variance / 8)
        self.coef = self.coef + C @ self.D.T @ self.Vi @ shift
        self.alpha = self.Vi @ (self.z + shift - self.D @ self.coef)


class NaiveEvolving(NaiveShifted):
    """With the whole kernel of an evolving surface."""

    def covariance(self, left, right):
        given, order = self.parameters, self.order
        a, b = (np.c_[x, t, 1 / (1 + t), D[:, -order:]] for x, t, D in (left, right))
        theta = np.hstack([given[f"{name}_theta"] for name in ("persistent", "step", "onset", "lag")])
        own = given["variance"] * power_exponential(left[0], right[0], given["theta"]) * (left[1][:, None] == right[1])
        return own + given["persistent_variance"] * power_exponential(a, b, theta)


def normal_means(function, mean, variance):
    z = np.linspace(-10, 10, 401)
    weights = np.exp(-(z**2) / 2)
    return function(mean[:, None] + np.sqrt(variance)[:, None] * z) @ weights / weights.sum()


class NaiveVariational(Naive):
    """The normal that maximises the variational bound, by damped natural-gradient steps."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        variance = np.zeros(len(self.y))
        for _ in range(500):
            w = normal_means(lambda eta: expit(eta) * expit(-eta), self.eta, variance)
            pull = w * self.eta + self.y - normal_means(expit, self.eta, variance)
            pull, self.w = (pull + self.w * self.z) / 2, (w + self.w) / 2
            self.z = pull / self.w
            self.Vi = np.linalg.inv(self.S + np.diag(1 / self.w))
            self.C = np.linalg.inv(self.D.T @ self.Vi @ self.D)
            self.coef = self.C @ self.D.T @ self.Vi @ self.z
            self.alpha = self.Vi @ (self.z - self.D @ self.coef)
            left = self.D - self.S @ self.Vi @ self.D
            previous = np.array([self.eta, variance])
            variance = np.diag(self.S - self.S @ self.Vi @ self.S + left @ self.C @ left.T)
            self.eta = self.D @ self.coef + self.S @ self.alpha
            if np.abs([self.eta, variance] - previous).max() < 1e-8:
                break
        self.variance = variance

    def bound(self):
        """With a flat prior on β, up to a constant."""
        fit = np.sum(self.y * self.eta - normal_means(lambda eta: np.logaddexp(0, eta), self.eta, self.variance))
        determinant = np.linalg.slogdet(np.eye(len(self.y)) + self.w[:, None] * self.S)[1]
        determinant -= np.linalg.slogdet(self.C)[1]
        return fit - (self.alpha @ self.S @ self.alpha + determinant - self.w @ self.variance) / 2


def summaries(series, before=0):
    """What `memory="history"` sees before each step: the lag, the time in the state, the share of 1s, any switch."""
    found = []
    for step in range(len(series)):
        past = [before, *series[:step]]
        spell = next((age for age, y in enumerate(reversed(past[1:])) if y != past[-1]), step)
        found.append([past[-1], np.log(1 + spell) / 4, np.mean(past), len(set(past)) - 1])
    return np.array(found)


def nudged(parameters, size):
    """Each parameter in turn scaled up and down by exp(size); coefficients are shifted."""
    for name, value in parameters.items():
        for direction in np.eye(np.size(value)):
            step = size * direction.reshape(np.shape(value))
            moved = (value + step, value - step) if name == "coef" else (value * np.exp(step), value * np.exp(-step))
            yield name, *(parameters | {name: end} for end in moved)
