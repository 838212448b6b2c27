"""Structures whose whole field is the output."""

import numpy as np
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from sparsemor.second_order import fields
from tests import oracles

CHAIN = gallery.mass_spring_chain(90, observe_all=True)
FREQUENCIES = [0, *np.geomspace(0.01, 100, 40)]


def reduced(system, **options):
    result = sm.reduce(system, method="many-terminal", **options)
    assert (result.report["gramians"], result.bound_kind) == ("lanczos", "proved")
    return result


def test_it_agrees_with_the_dense_path_and_lifts():
    plain = sm.System(CHAIN.A, CHAIN.B, CHAIN.C, E=CHAIN.E)
    exact = sm.reduce(plain, gramians="dense", rtol=1e-6)
    for system in (CHAIN, plain):
        result = reduced(system, rtol=1e-6)
        assert result.order == exact.order
        assert np.abs(result.hsv[:20] - exact.hsv[:20]).max() <= 1e-6 * exact.hsv[0]
        assert np.allclose(result.model.C, CHAIN.C @ result.right, rtol=0, atol=1e-9)
        for each in (result, result.truncate(5)):
            assert oracles.errors(CHAIN, each.model, FREQUENCIES).max() <= each.error_bound


def test_mixed_and_weighted_outputs_with_the_steady_state():
    parts, rng = CHAIN.mechanical, np.random.default_rng(0)
    Cp, Cv, D = rng.random((70, 90)), rng.random((70, 90)), rng.random((70, 1))
    system = sm.System.second_order(
        parts.M, parts.D, parts.K, parts.B, Cp, velocity_output=Cv, feedthrough=D
    )
    weights = 10 ** rng.uniform(-3, 3, 70)
    result = reduced(system, match_dc=True, output_weights=weights)
    errors = [
        oracles.response(system, 1j * w) - oracles.response(result.model, 1j * w)
        for w in FREQUENCIES
    ]
    assert np.linalg.norm(weights[:, None] * errors, axis=1).max() <= result.error_bound
    assert np.abs(errors[0]).max() < 1e-10


def test_the_displacements_of_a_solid_on_a_band():
    parts, top = gallery.cantilever(3).mechanical, 2 * np.pi * 5000
    system = sm.System.second_order(
        parts.M, parts.D, parts.K, parts.B, sp.eye_array(parts.M.shape[0])
    )
    result = reduced(system, band=(0, top))
    peaks = np.abs(np.linalg.eigvals(np.linalg.solve(result.model.E, result.model.A)).imag)
    errors = oracles.errors(system, result.model, np.unique([0, top, *peaks[peaks < top].round(3)]))
    assert result.report["factorisations"] <= 3 and errors.max() <= result.error_bound


def test_the_remainder_covers_the_error_of_every_step(monkeypatch):
    extend, shares, points = fields.FieldLanczos._extend, [], 1j * np.array(FREQUENCIES[1::3])
    exact = np.hstack([oracles.response(CHAIN, point) for point in points])

    def watched(lanczos, directions):
        extend(lanczos, directions)
        found = lanczos.basis.outputs()
        values = np.hstack(lanczos.model.responses(points))
        errors = np.linalg.norm(exact - found(values.real) - 1j * found(values.imag), axis=0)
        shares.append(
            (errors / (lanczos.remainder.bounds(points) + 1e-14 * abs(exact).max())).max()
        )

    monkeypatch.setattr(fields.FieldLanczos, "_extend", watched)
    reduced(CHAIN)
    assert 0.05 < max(shares) <= 1
