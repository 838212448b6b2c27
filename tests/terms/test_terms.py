"""Systems whose coefficients are functions of s, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import sparsemor as sm
from sparsemor.bounds import budget
from sparsemor.cli.entry import main
from sparsemor.parametric.on_band import result as small_stage
from sparsemor.parametric.on_band import search
from sparsemor.terms import expressions
from sparsemor.terms.discs import ON_DISCS, Disc
from tests.terms import models
from tests.terms.models import distance, response

N = 30
UNITS, PART = np.eye(N), np.diag(1.0 * (np.arange(N) < 12))
ROD = {"E": UNITS, "A": -models.line(N), "B": UNITS[:, [3]], "C": UNITS[[3, 20]]}
STRING = {"M": UNITS, "D": 0 * UNITS, "K": models.line(N), "B": ROD["B"], "C": ROD["C"]}
LATE = sm.System(**ROD).with_terms(sm.Term("exp(-0.3*s)", A=-5 * PART), sm.Term("sqrt(s)", A=-PART))
GRID = np.append(np.linspace(0, 60, 200), np.geomspace(1e-14, 1, 60))
EXACT = response(
    ROD, [(lambda s: np.exp(-0.3 * s), {"A": -5 * PART}), (np.sqrt, {"A": -PART})], GRID
)
MEASURED = np.geomspace(0.3, 40, 40)


def zener(s):
    return (1 + 8 * (0.05 * s) ** 0.7) / (1 + (0.05 * s) ** 0.7)


def layered(coefficient):
    return sm.System.second_order(**STRING).with_terms(sm.Term(coefficient, K=0.1 * STRING["K"]))


def test_a_delay_and_a_root_give_a_real_stable_model_with_a_proved_bound():
    result = sm.reduce(LATE, band=(0, 60))
    assert result.bound_kind == "proved" and result.report["attempts"][0]["algorithm"] == "greedy"
    assert 0.3 * result.error_bound < distance(EXACT, result.model, GRID) <= result.error_bound
    assert (
        result.error_bound <= result.report["tolerance"] and result.report["factorisations"] <= 12
    )
    assert not result.model.is_complex and np.linalg.eigvals(result.model.A).real.max() < 0
    assert (
        np.abs(sm.frequency_response(result.exact_model, GRID) - EXACT).max()
        < result.error_bound / 20
    )
    np.testing.assert_allclose(sm.frequency_response(LATE, GRID), EXACT, atol=1e-14)
    np.testing.assert_allclose(
        ROD["C"] @ result.right, result.model.C, atol=1e-2 * abs(result.model.C).max()
    )
    assert sm.verify(LATE, result).outcome == "holds"
    smaller = result.truncate(rtol=1e-2)
    assert (
        smaller.order < result.order and distance(EXACT, smaller.model, GRID) <= smaller.error_bound
    )
    other = LATE.with_terms(sm.Term("exp(-s)", A=-PART))
    assert sm.verify(other, result).outcome == "broken"


@pytest.mark.filterwarnings("ignore::sparsemor.SparsemorWarning")
@settings(max_examples=8, deadline=None)
@given(st.integers(0, 10**4), st.sampled_from([1e-2, 1e-5]))
def test_the_bound_holds_on_seeded_models(seed, rtol):
    assert models.error_over_bound(seed, rtol)[1] <= 1


@pytest.mark.parametrize("rough", ["fit", "basis"])
def test_the_proved_bound_needs_the_fit_and_the_remainder(monkeypatch, rough):
    monkeypatch.setattr(small_stage, "_FOR_A_PROOF", 1e9)
    monkeypatch.setattr(small_stage, "_FOR_FITS", 1e3 if rough == "fit" else 1e-8)
    monkeypatch.setattr(search, "_FOR_AN_ORDER", 1e-7 if rough == "fit" else 1.0)
    with pytest.warns(sm.SparsemorWarning, match="Order 200"):
        result = sm.reduce(LATE, band=(1, 60), order=200)
    term = budget.Term.COEFFICIENTS if rough == "fit" else budget.Term.REMAINDER
    error = distance(EXACT[GRID >= 1], result.model, GRID[GRID >= 1])
    assert result.bound_kind == "proved"
    assert result.error_bound - result.report["bound_terms"][term] < error <= result.error_bound


@pytest.mark.parametrize("kind", ["function", "table"])
def test_a_viscoelastic_layer_is_the_only_damping(kind):
    system = layered(zener if kind == "function" else (MEASURED, zener(1j * MEASURED)))
    result, grid = (
        sm.reduce(system, band=(0.5, 25), output_weights=[1, 1]),
        np.linspace(0.5, 25, 900),
    )
    exact = response(STRING, [(zener, {"K": 0.1 * STRING["K"]})], grid)
    assert result.bound_kind == "estimated" and not len(result.unstable_poles)
    assert distance(exact, result.model, grid) <= result.error_bound <= result.report["tolerance"]
    assert np.isfinite(sm.step_response(result.model, np.linspace(0, 1, 5)).outputs).all()


def test_a_table_that_is_not_causal_gets_a_warning_and_a_bound():
    system, grid = layered((MEASURED, np.full(40, 2 + 0.6j))), np.linspace(0.5, 25, 500)
    with pytest.warns(sm.SparsemorWarning) as caught:
        result = sm.reduce(system, band=(0.5, 25), rtol=1e-2)
    assert "No causal material" in str(caught[0].message) and "% of its largest" in str(
        caught[0].message
    )
    exact = response(STRING, [(lambda s: 2 + 0.6j, {"K": 0.1 * STRING["K"]})], grid)
    assert distance(exact, result.model, grid) <= result.error_bound


def test_a_noisy_table_raises_the_bound_and_says_so():
    values = zener(1j * MEASURED) * (1 + 3e-3 * np.random.default_rng(0).standard_normal(40))
    with pytest.warns(sm.SparsemorWarning, match="times the tolerance"):
        result = sm.reduce(system := layered((MEASURED, values)), band=(0.5, 25))
    assert sm.verify(system, result).outcome == "holds" and result.order < 30


@pytest.mark.parametrize("gain", [2.0, 9.0, -3.0])
def test_the_poles_that_a_delay_makes_unstable_are_reported(gain):
    """They solve s = −0.1 − gain·exp(−s), which Lambert's function does too."""
    system = sm.System([[-0.1]], [1.0], [1.0]).with_terms(sm.Term("exp(-s)", A=[[-gain]]))
    with pytest.warns(sm.SparsemorWarning, match="The model is unstable"):
        result = sm.reduce(system, band=(0, 20))
    poles = np.array([lambertw(-gain * np.exp(0.1), k) - 0.1 for k in range(-4, 4)])
    found, true = (np.sort(x.imag + x.real) for x in (result.unstable_poles, poles[poles.real > 0]))
    np.testing.assert_allclose(found, true, rtol=1e-3)


def test_the_delay_demo_of_pymor_at_its_order():
    """Its TF-IRKA of order 8 misses exp(−s)/(s + 0.1) by 0.0581 at most."""
    system = sm.System([[-0.1]], [0.0], [1.0]).with_terms(sm.Term("exp(-s)", B=[1.0]))
    result, grid = sm.reduce(system, band=(1e-4, 1e2), order=8), np.geomspace(1e-4, 1e2, 4000)
    exact = (np.exp(-1j * grid) / (1j * grid + 0.1))[:, None, None]
    assert result.order == 8 and distance(exact, result.model, grid) <= result.error_bound
    assert distance(exact, result.model, grid) < 0.058


def test_terms_in_the_mass_the_terminals_and_the_feedthrough():
    terms = [("1/(1 + s)", {"E": PART}), ("tanh(sqrt(s))/sqrt(s)", {"C": ROD["C"]})]
    terms += [("exp(-0.1*s)", {"B": UNITS[:, [9]], "D": np.full((2, 1), 1e-3)})]
    system = sm.System(**ROD).with_terms(*(sm.Term(text, **own) for text, own in terms))
    result, grid = sm.reduce(system, band=(0, 40), input_weights=[3.0]), np.linspace(1e-9, 40, 200)
    functions = (
        lambda s: 1 / (1 + s),
        lambda s: np.tanh(s**0.5) / s**0.5,
        lambda s: np.exp(-0.1 * s),
    )
    listed = zip(functions, [terms[0][1], terms[1][1], {"B": UNITS[:, [9]]}], strict=True)
    exact = response(ROD, list(listed), grid) + 1e-3 * np.exp(-0.1j * grid)[:, None, None]
    assert distance(exact, result.model, grid) <= result.channel_bounds.max()
    np.testing.assert_allclose(sm.frequency_response(system, [0.0])[0], exact[0], rtol=1e-6)


@pytest.mark.parametrize("kind", ["discrete", "complex", "constrained", "boundary rows"])
def test_other_kinds_of_system(kind):
    late, base = sm.Term("exp(-0.25*s)", A=-PART), sm.System(**ROD)
    if kind == "discrete":
        base = sm.System(UNITS, 0.1 * ROD["B"], ROD["C"], E=UNITS - 0.1 * ROD["A"], dt=0.1)
        late = sm.Term("exp(-0.25*s)", A=-0.1 * PART)
    elif kind == "complex":
        base = sm.System(**ROD | {"A": ROD["A"] + 5j * PART})
    elif kind == "constrained":
        base = sm.System.second_order(**STRING, constraints=UNITS[[8]] - UNITS[[25]])
        late = sm.Term(zener, K=0.1 * STRING["K"])
    else:
        inner = np.diag(1.0 * (np.arange(N) < N - 1))
        base = sm.System(**ROD | {"E": inner, "A": inner @ ROD["A"] + UNITS - inner})
    result = sm.reduce(system := base.with_terms(late), band=(0.5, 20), rtol=1e-3)
    assert sm.verify(system, result, np.linspace(0.5, 20, 200)).outcome == "holds"
    assert result.error_bound <= result.report["tolerance"] and not len(result.unstable_poles)


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".h5"])
def test_expressions_and_tables_are_stored(tmp_path, suffix):
    system = layered((MEASURED, zener(1j * MEASURED))).with_terms(sm.Term("s^0.5", D=1e-2 * PART))
    result, grid = sm.reduce(system, band=(1, 10), rtol=1e-2), np.linspace(1, 10, 7)
    for item, name in ((system, "model"), (result, "rom")):
        sm.save(tmp_path / f"{name}{suffix}", item)
    stored = (
        sm.load(tmp_path / f"model{suffix}"),
        sm.load_result(tmp_path / f"rom{suffix}").exact_model,
    )
    for one, other in zip((system, result.exact_model), stored, strict=True):
        np.testing.assert_allclose(*(sm.frequency_response(x, grid) for x in (one, other)))
    assert np.array_equal(sm.load(tmp_path / f"rom{suffix}").A, result.model.A)


def test_a_function_is_not_stored(tmp_path):
    with pytest.raises(sm.InputError, match="function zener cannot be stored"):
        sm.save(tmp_path / "model.mat", layered(zener))
    with pytest.warns(sm.SparsemorWarning, match="exact_model is left out"):
        sm.save(tmp_path / "rom.mat", sm.reduce(layered(zener), band=(1, 5), rtol=1e-2))


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sm.save("rod.mat", sm.System(**ROD))
    sp.save_npz("part.npz", sp.csr_array(-PART))
    values = zener(1j * MEASURED)
    np.savetxt(
        "zener.csv",
        np.column_stack([MEASURED, values.real, values.imag]),
        delimiter=", ",
        header="ω, re, im",
    )
    terms = ["--term", "-5*-exp(-0.3*s)", "A=part.npz", "--table", "zener.csv", "a=part.npz"]
    assert main(["reduce", "rod.mat", *terms, "--band", "1", "30", "-o", "rom.mat"]) == 0
    stored, grid = sm.load_result("rom.mat"), np.linspace(1, 30, 100)
    exact = response(ROD, [(lambda s: 5 * np.exp(-0.3 * s) + zener(s), {"A": -PART})], grid)
    assert distance(exact, stored.model, grid) <= stored.error_bound
    assert main(["verify", "rod.mat", "rom.mat", *terms]) == main(["info", "rod.mat", *terms]) == 0
    assert "table of 40 values, in A" in capsys.readouterr().out
    with open("zener.csv", "a") as table:
        table.write("#DIV/0!, 1, 1\n")
    assert main(["info", "rod.mat", *terms]) == 2 and "spreadsheet" in capsys.readouterr().err
    terms = terms[:3]
    assert main(["lqr", "rod.mat", *terms, "-o", "gain.mat"]) == 2
    assert main(["reduce", "rod.mat", *terms, "--band", "1", "30", "-o", "part.npz"]) == 2


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')", "s.real", "abs(s)", "s if s else 1", "2 s", "exp(s, 1)", "", "s # x",
        "1e999", "(" * 500, "-" * 900 + "s", "_s",
    ],
)  # fmt: skip
def test_an_expression_is_read_whole_or_refused(text):
    with pytest.raises(sm.InputError, match="Cannot read the coefficient"):
        sm.Term(text, A=PART)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: sm.reduce(LATE), "needs a finite band"),
        (
            lambda: sm.reduce(LATE, band=(0, 1), method="hankel"),
            "does not apply to a system with terms",
        ),
        (lambda: sm.step_response(LATE, [0, 1]), r"needs a pencil.*exp\(-0.3\*s\)"),
        (lambda: sm.lqr(LATE), "needs a pencil"),
        (lambda: sm.analysis.hankel_singular_values(LATE), "needs a pencil"),
        (lambda: LATE.with_terms(sm.Term("tau*s", A=PART)), "has the variable tau"),
        (lambda: LATE.with_terms(sm.Term("s", K=PART)), "made of E, A"),
        (lambda: LATE.with_terms(sm.Term("s", A=np.eye(2))), "has shape"),
        (lambda: sm.reduce(layered("1/s"), band=(0, 1)), "Start the band above zero"),
        (
            lambda: sm.reduce(layered((MEASURED, zener(1j * MEASURED))), band=(1, 99)),
            "covers 0.3 to 40",
        ),
        (lambda: sm.Term(([1, 1], [2, 3]), A=PART), "different frequencies"),
        (lambda: sm.frequency_response(layered(float), [1]), "must give one number"),
    ],
)
def test_refusals_name_the_cause(job, message):
    with pytest.raises(sm.InputError, match=message):
        job()


FORMULAS = [f"{name}(s/2 - 0.3)" for name in expressions.FUNCTIONS]
FORMULAS += ["s**0.7", "s**-3", "2**s", "(1 + s)^2/(3 - s)*s", "s**(1+1j)"]


@given(st.sampled_from(FORMULAS), st.complex_numbers(max_magnitude=5), st.floats(1e-6, 2))
def test_a_disc_holds_every_value(text, centre, radius):
    tree, points = expressions.parsed(text), centre + radius * np.exp(1j * np.arange(60))
    with np.errstate(all="ignore"):
        disc = expressions.evaluated(tree, {"s": Disc(np.array([centre]), radius)}, ON_DISCS)
        values = expressions.evaluated(tree, {"s": points}, expressions.ON_NUMBERS)
        assert not (np.abs(values - disc.centre) > disc.radius + 1e-9 * disc.size).any()


@pytest.mark.parametrize("samples", [2, 5, 8])
def test_a_delay_of_whole_samples_meets_the_tolerance(samples):
    """z⁻ᵈ has a multiple pole, which partial fractions cannot hold."""
    A, late = (
        UNITS + ROD["A"] / 5 / np.abs(ROD["A"]).max(),
        sm.Term(f"exp(-{samples}*s)", A=-PART / 50),
    )
    system, z = sm.System(A, ROD["B"], ROD["C"], dt=1.0).with_terms(late), np.exp(1j * GRID / 20)
    result = sm.reduce(system, band=(0, 3))
    exact = [
        ROD["C"] @ np.linalg.solve(x * UNITS - A + PART / 50 / x**samples, ROD["B"]) for x in z
    ]
    errors = np.linalg.norm(exact - sm.frequency_response(result.model, GRID / 20), 2, axis=(1, 2))
    assert errors.max() <= result.error_bound <= 1e-4 * np.linalg.norm(exact, 2, axis=(1, 2)).max()


@pytest.mark.parametrize("coefficient", [lambda s: 1 + 0.1j, "(1+0.1j)*sqrt(s)"])
def test_a_coefficient_that_no_real_model_follows_gets_a_warning(coefficient):
    system = sm.System(**ROD).with_terms(sm.Term(coefficient, A=-PART))
    with pytest.warns(sm.SparsemorWarning, match="no causal model"):
        result = sm.reduce(system, band=(0, 5))
    assert sm.verify(system, result, np.linspace(0, 5, 50)).within_bound
