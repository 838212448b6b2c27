"""Craig–Bampton models, against static condensation, dense eigenvalues and direct solves."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import sparsemor as sm
from sparsemor import gallery
from sparsemor.cli import main
from sparsemor.ports.superelement import Superelement
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:The model is marginally stable")
BAND, FACE = (0, 2 * np.pi * 6000), 27
BAR, FREE = gallery.cantilever(2), gallery.cantilever(2, free=True)
TIP = list(range(269, 269 - FACE, -1))
METHOD = {"method": "craig-bampton"}


def worst(system, result):
    own = np.sqrt(np.abs(la.eigvalsh(result.second_order.K, result.second_order.M)))
    grid = np.append(own[(own > 10) & (own < BAND[1])], np.linspace(100, BAND[1], 9))
    return max(
        oracles.errors(system, model, grid).max()
        for model in (result.model, result.second_order.system())
    )


def with_damping(D, **options):
    parts = BAR.mechanical
    return sm.System.second_order(parts.M, D, parts.K, parts.B, parts.Cp, **options)


def test_with_no_modes_it_is_guyans_reduction():
    K, M = BAR.mechanical.K.toarray(), BAR.mechanical.M.toarray()
    shapes = la.inv(K)[:, TIP] @ la.inv(la.inv(K)[np.ix_(TIP, TIP)])
    for options in ({}, {"order": 2 * FACE}):
        result = sm.reduce(BAR, keep=TIP, **METHOD, **options)
        assert result.order == 2 * FACE and worst(BAR, result) <= result.error_bound
        np.testing.assert_allclose(result.displacements, shapes, atol=1e-8)
        for small, whole in ((result.second_order.K, K), (result.second_order.M, M)):
            np.testing.assert_allclose(
                small, shapes.T @ whole @ shapes, atol=1e-8 * abs(small).max()
            )


def test_an_order_takes_the_lowest_fixed_interface_modes():
    parts = sm.reduce(BAR, keep=TIP, order=2 * FACE + 12, **METHOD).second_order
    K, M = (X.toarray()[:-FACE, :-FACE] for X in (BAR.mechanical.K, BAR.mechanical.M))
    np.testing.assert_allclose(parts.K.diagonal()[FACE:], la.eigvalsh(K, M)[:6], rtol=1e-6)
    np.testing.assert_allclose(parts.M[FACE:, FACE:], np.eye(6), atol=1e-9)
    assert not parts.K[:FACE, FACE:].any()


@pytest.mark.parametrize("system", [BAR, FREE], ids=["clamped", "free"])
def test_the_bound_holds_on_the_band_and_the_static_response_is_exact(system):
    result = sm.reduce(system, keep=TIP, band=BAND, **METHOD)
    assert result.bound_kind == "proved" and result.report["gramians"] == "craig-bampton"
    assert worst(system, result) <= result.error_bound <= 1e-4 * result.hsv[0]
    np.testing.assert_array_equal(result.displacements[TIP], np.eye(FACE, result.order // 2))
    assert len(result.unstable_poles) == 6 * (system is FREE) and result.order < 200
    if system is BAR:
        flexibility = la.inv(system.mechanical.K.toarray())[np.ix_(TIP, TIP)]
        np.testing.assert_allclose(
            la.inv(result.second_order.K)[:FACE, :FACE], flexibility, rtol=1e-7, atol=1e-18
        )
    guyan = result.truncate(order=2 * FACE)
    assert result.error_bound < worst(system, guyan) <= guyan.error_bound


def test_true_solves_catch_a_bound_that_is_too_low(monkeypatch):
    monkeypatch.setattr(Superelement, "_squares", lambda self, s, side: np.full(len(s), 1e-30))
    with pytest.raises(sm.NumericalError, match="at a check point"):
        sm.reduce(BAR, keep=TIP, order=2 * FACE, band=BAND, **METHOD)


def test_other_damping_has_an_estimated_bound_or_none():
    parts = BAR.mechanical
    dashpot = with_damping(parts.D + sp.diags_array(500.0 * (np.arange(270) == 131)))
    for system in (dashpot, with_damping(None, damping_ratio=0.02), with_damping(1e-6 * parts.K)):
        result = sm.reduce(system, keep=TIP, band=BAND, **METHOD)
        assert result.bound_kind == "estimated" and worst(system, result) <= result.error_bound
    result = sm.reduce(with_damping(None), keep=TIP, band=BAND, **METHOD)
    assert result.bound_kind == "none" and not result.second_order.D.any()
    squares = [
        la.eigvalsh(*pair)[:8]
        for pair in (
            (result.second_order.K, result.second_order.M),
            (parts.K.toarray(), parts.M.toarray()),
        )
    ]
    np.testing.assert_allclose(*squares, rtol=1e-4)


def test_joined_halves_have_the_frequencies_of_the_whole():
    halves = [
        sm.reduce(BAR, keep=TIP[::-1], band=BAND, **METHOD),
        sm.reduce(FREE, keep=range(FACE), band=BAND, **METHOD),
    ]

    def frequencies(pair, shared):
        first, second = (parts.M.shape[0] for parts in pair)
        gather = np.eye(first + second - FACE)[np.r_[:first, shared, first : first + second - FACE]]
        K, M = (gather.T @ (sp.block_diag([getattr(p, x) for p in pair]) @ gather) for x in "KM")
        return np.sqrt(la.eigvalsh(K, M))

    exact = frequencies([BAR.mechanical, FREE.mechanical], TIP[::-1])
    count = np.count_nonzero(exact < BAND[1])
    joined = frequencies([half.second_order for half in halves], range(FACE))
    np.testing.assert_allclose(joined[:count], exact[:count], rtol=1e-4)


@pytest.mark.parametrize("free", [False, True])
def test_a_structure_with_many_ports(free):
    parts = gallery.cantilever(3, free=free).mechanical
    ports = sp.eye_array(parts.M.shape[0], format="csr")[-70:]
    system = sm.System.second_order(parts.M, parts.D, parts.K, ports.T, velocity_output=ports)
    result = sm.reduce(system, band=BAND)
    assert result.report["gramians"] == "craig-bampton" and result.bound_kind == "proved"
    assert (
        oracles.errors(system, result.model, np.linspace(100, BAND[1], 5)).max()
        <= result.error_bound
    )


def with_nodes():
    system = gallery.cantilever(2)
    object.__setattr__(
        system, "dofs", np.column_stack([np.arange(270) // 3 + 101, np.arange(270) % 3 + 1])
    )
    return system


def test_nodes_go_to_op4_and_dmig_and_pyyeti_reads_them(need, tmp_path):
    need("pyyeti")
    from pyyeti.nastran import bulk, op4

    result = sm.reduce(with_nodes(), keep=["190:*", (185, 2), "182:UZ"], band=BAND, **METHOD)
    labels = [(190, 1), (190, 2), (190, 3), (185, 2), (182, 3)]
    labels += [(1001 + k, 0) for k in range(result.order // 2 - 5)]
    sm.save(tmp_path / "rom.mat", result)
    for name in ("part.op4", "part.pch"):
        sm.save(tmp_path / name, sm.load_result(tmp_path / "rom.mat"))
    binary, cards, parts = (
        op4.read(tmp_path / "part.op4"),
        bulk.rddmig(str(tmp_path / "part.pch")),
        result.second_order,
    )
    np.testing.assert_array_equal(binary["mapping"], labels)
    for name, matrix in (("kaa", parts.K), ("maa", parts.M), ("baa", parts.D)):
        np.testing.assert_array_equal(binary[name], matrix)
        np.testing.assert_allclose(cards[name + "x"].loc[labels, labels], matrix, rtol=1e-9)
    again = sm.load(tmp_path / "part.pch", ports=["190:3"])
    assert again.mechanical.M.shape == parts.M.shape
    np.testing.assert_array_equal(sm.load(tmp_path / "part.op4").mechanical.Cp.toarray(), parts.Cp)


def test_the_command_line(tmp_path):
    for name, matrix in vars(BAR.mechanical).items():
        if name in ("M", "D", "K", "B", "Cp"):
            sp.save_npz(tmp_path / f"bar_{name}.npz", sp.csr_array(matrix))
    options = ["--method", "craig-bampton", "--keep", "269,268", "267", "--band", "0", "2kHz"]
    assert main(["reduce", str(tmp_path / "bar"), *options, "-o", str(tmp_path / "rom.mat")]) == 0
    assert sm.load_result(tmp_path / "rom.mat").dofs[:, 0].tolist() == [270, 269, 268]


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (BAR, METHOD, "go together"),
        (BAR, {"keep": [1]}, "go together"),
        (BAR, {"keep": [1, 1], **METHOD}, "twice"),
        (BAR, {"keep": [270], **METHOD}, "rows 0 to 269"),
        (BAR, {"keep": ["7:1"], **METHOD}, "no nodes"),
        (BAR, {"keep": [1.5], **METHOD}, "neither a row"),
        (BAR, {"keep": TIP, "order": 7, **METHOD}, "even number from 54"),
        (FREE, {"keep": [0, 1, 2], **METHOD}, "hold the body"),
        (gallery.heat_2d(4), {"keep": [0], **METHOD}, "second-order model"),
        (gallery.rotor(4), {"keep": [0], **METHOD}, "symmetric M, D and K"),
    ],
)
def test_refusals(system, options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.reduce(system, **options)
