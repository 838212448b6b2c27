"""Models that can be worked out by hand, and that are easy to get wrong."""

import numpy as np

import sparsemor as sm


def lags(times=(1e4, 1), gains=(1, 1)):
    """The sum of gain/(time·s + 1)."""
    rates = 1 / np.array(times, float)
    return sm.System(-np.diag(rates), rates * gains, np.ones(len(rates)))


def decay_chain(rates=(1e4, 1e-9, 1e-6, 1e-7)):
    """Each member decays into the next, and the output is the activity."""
    A = np.diag(rates[:-1], -1) - np.diag(rates)
    return sm.System(A, np.eye(len(A))[0], rates)


def non_normal(size=8):
    """Poles from −0.1 to −100, coupled by 1e4 below the diagonal."""
    j, i = np.indices((size, size))
    A = np.tril(1e4 * np.cos(1.0 + 3 * i + 7 * j * j), -1) - np.diag(np.geomspace(0.1, 100, size))
    return sm.System(A, np.ones(size), np.ones(size))


def _controller_form(poles, numerator):
    A = np.eye(len(poles), k=-1)
    A[0] = -np.poly(poles)[1:]
    return sm.System(A, np.eye(len(A))[0], np.pad(numerator, (len(A) - len(numerator), 0)))


def long_companion(size=30):
    """Real poles from −0.005 to −1.2, each beside a zero."""
    poles = -np.geomspace(5e-3, 1.2, size)
    return _controller_form(poles, np.poly(1.1 * poles[1:]))


def companion():
    """A slow low-pass of twelfth order, with G(0) = 1."""
    poles = -np.geomspace(2e-3, 3, 12)
    return _controller_form(poles, np.poly(poles)[-1:])


def cascade(gain=1000.0, size=30):
    """Stable stages, each of which feeds those before it strongly."""
    rng = np.random.default_rng(0)
    A = np.triu(gain * rng.standard_normal((size, size)), 1) - np.diag(np.geomspace(0.1, 1e3, size))
    return sm.System(A, rng.random((size, 1)), rng.random((1, size)))


def parasitic(stray=1e-15):
    """Four nodes, two floating capacitors of 1 µF, and a stray one to the ground."""
    E = 1e-6 * np.kron(np.eye(2), [[1, -1], [-1, 1]]) + np.diag([stray, 0, 0, 0])
    A = -1e-3 * np.array([[2.0, 0, -1, 0], [0, 1, 0, 0], [-1, 0, 2, 0], [0, 0, 0, 1]])
    return sm.System(A, np.eye(4)[0], np.eye(4)[0], E=E)
