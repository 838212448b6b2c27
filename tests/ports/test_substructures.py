"""Interfaces and joined parts, against the modes of the whole bar and a rigid body's statics."""

import numpy as np
import pytest
import scipy.linalg as la

import sparsemor as sm
from sparsemor.cli.entry import main

pytestmark = pytest.mark.filterwarnings("ignore:The model is marginally stable")
TOP, GRID = 2 * np.pi * 1500, np.array([300.0, 2000, 7000])


def bars(cells=2):
    """A clamped bar and a free one, whose first face has the nodes of the other's last."""
    parts, first, count = [], 1, (cells + 1) ** 2
    for is_free in False, True:
        bar = sm.gallery.cantilever(cells, free=is_free, start=0.5 * is_free)
        own, nodes = bar.mechanical, first + np.arange(len(bar.coordinates))
        dofs = np.column_stack([nodes.repeat(3), np.tile([1, 2, 3], len(nodes))])
        matrices = own.M, own.D, own.K, own.B, own.Cp
        parts.append(sm.System.second_order(*matrices, coordinates=bar.coordinates, dofs=dofs))
        first = nodes[-count]
    return parts, np.arange(count) + parts[1].dofs[0, 0]


def lowest(system, count=5):
    M, K = system.mechanical.M.toarray(), system.mechanical.K.toarray()
    return la.eigvalsh(M, K)[: -count - 1 : -1] ** -0.5


def test_superelements_join_at_their_nodes(tmp_path):
    parts, face = bars()
    keep = [f"{node}:*" for node in face]
    results = [sm.reduce(part, method="craig-bampton", keep=keep, band=(0, TOP)) for part in parts]
    sm.save(tmp_path / "tip.npz", results[1])
    whole, joined = sm.join(*parts), sm.join(results[0], sm.load_result(tmp_path / "tip.npz"))
    M, K = (X.toarray() for X in sm.gallery.solids.brick_mesh((20, 2, 2), (1, 0.1, 0.06), False))
    assert lowest(whole) == pytest.approx(la.eigvalsh(K, M)[:5] ** 0.5, rel=1e-7)
    assert lowest(joined) == pytest.approx(lowest(whole), rel=1e-4)
    exact = sm.frequency_response(whole, GRID)
    again = sm.reduce(joined, method="modal", band=(0, TOP), rtol=1e-3)
    assert again.order < joined.n / 2
    assert np.abs(sm.frequency_response(again.model, GRID) - exact).max() < 1e-2 * abs(exact).max()


def test_rigid_and_averaging_interfaces_enclose_the_frequencies():
    (parts, face), gaps = bars(3), []
    exact = lowest(sm.join(*parts))
    for degree, size in (0, 6), (1, 9), (4, 39), (6, 48):
        found = {}
        for kind in "rigid", "averaging":
            interface = sm.Interface(face[::-1], 9000, kind, degree=degree)
            systems = [sm.with_interfaces(part, interface) for part in parts]
            options = {"method": "craig-bampton", "keep": "9000:*", "band": (0, TOP)}
            results = [sm.reduce(system, **options) for system in systems]
            assert len(results[0].dofs) == size
            found[kind] = lowest(sm.join(*results)) / exact - 1
        assert found["averaging"].max() < 1e-4 and found["rigid"].min() > -1e-8
        gaps.append((found["rigid"] - found["averaging"]).max())
    assert gaps[2] < gaps[0] / 3 and gaps[0] < 0.05 and abs(gaps[3]) < 1e-6


@pytest.mark.parametrize("kind", ["rigid", "averaging"])
def test_the_new_node_has_the_mass_and_the_inertia_of_the_body(kind):
    bar = sm.gallery.cantilever(2, free=True)
    interface = sm.Interface(range(9), 900, kind, position=[0.1, 0, 0], weights=range(1, 10))
    held = sm.with_interfaces(bar, interface)
    with pytest.warns(sm.SparsemorWarning, match="marginally stable"):
        M = sm.reduce(held, method="craig-bampton", keep="900:*").second_order.M
    sides, mass, arm = np.array([0.5, 0.1, 0.06]), 7850 * 3e-3, np.array([0.15, 0.05, 0.03])
    cross = np.cross(np.eye(3), arm)
    inertia = np.diag(sides @ sides - sides**2) / 12 + cross.T @ cross
    assert np.allclose(M, mass * np.block([[np.eye(3), cross.T], [cross, inertia]]), atol=1e-8)
    difference = np.divide(*(sm.frequency_response(system, GRID) for system in (held, bar))) - 1
    assert (np.abs(difference).max() < 1e-7) == (kind == "averaging")


def test_modal_damping_belongs_to_the_modes_of_the_changed_model():
    bar = sm.gallery.cantilever(1)
    own = bar.mechanical
    damped = sm.System.second_order(
        own.M, None, own.K, own.B, own.Cp, damping_ratio=[0.05, 0.01], coordinates=bar.coordinates
    )
    new = sm.with_interfaces(damped, sm.Interface(range(12, 20), 900)).mechanical
    squares, modes = la.eigh(new.K.toarray(), new.M.toarray())
    ratios = np.diag(modes.T @ new.D @ modes) / (2 * np.sqrt(squares))
    assert ratios[:3] == pytest.approx([0.05, 0.01, 0.01])


def test_the_command_line(tmp_path, capsys):
    sm.save(model := str(tmp_path / "bar.npz"), sm.gallery.cantilever(1))
    given = [model, "--interface", "rigid:1", "900", "16,17,18,19"]
    options = ["--method", "craig-bampton", "--keep", "900:*", "--band", "0", "1kHz"]
    assert main(["reduce", *given, *options, "-o", rom := str(tmp_path / "rom.npz")]) == 0
    assert sm.load_result(rom).dofs.tolist() == [[900, k] for k in range(1, 10)]
    assert main(["verify", model, rom, *given[1:]]) == 0
    assert main(["info", model, "--interface", "rigid", "900", "a,b"]) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([([0, 1], 900)], "one line"),
        ([([0, 1, 99], 900)], "no node 99"),
        ([([[1, 2], [3]], 900)], "different whole numbers"),
        ([([0, 1, 2], 7)], "is taken"),
        ([([0, 1, 1], 900)], "different whole numbers"),
        ([([0, 1, 2], 900, "soft")], "kind"),
        ([([0, 1, 2], 900), ([2, 3, 4], 901)], "shares a node"),
    ],
)
def test_bad_interfaces_are_named(arguments, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.with_interfaces(sm.gallery.cantilever(1), *(sm.Interface(*own) for own in arguments))


@pytest.mark.parametrize("penalty", [0, 1e24])
def test_a_supported_node_is_refused(penalty):
    bar = sm.gallery.cantilever(1, free=True)
    M, K = (X.toarray() for X in (bar.mechanical.M, bar.mechanical.K))
    if not penalty:
        M[4], K[4] = 0, 0
    K[4, 4] += penalty or 1
    held = sm.System.second_order(M, None, K, K[9], K[9], coordinates=bar.coordinates)
    with pytest.raises(sm.InputError, match="Node 1 is supported"):
        sm.with_interfaces(held, sm.Interface({0, 1, 2}, 900))


def test_interfaces_that_do_not_match_are_noticed(tmp_path):
    (root, tip), face = bars(1)
    first = sm.with_interfaces(root, sm.Interface(face, 900))
    moved = sm.with_interfaces(tip, sm.Interface(face, 900, position=[0.6, 0, 0]))
    sm.save(tmp_path / "tip.mat", sm.reduce(moved, method="craig-bampton", keep="900:*"))
    with pytest.warns(sm.SparsemorWarning, match="Node 900 is at"):
        sm.join(first, sm.load_result(tmp_path / "tip.mat"))
    with pytest.raises(sm.InputError, match="differ in their degree"):
        sm.join(first, sm.with_interfaces(tip, sm.Interface(face, 900, degree=1)))
    assert sm.with_interfaces(first, sm.Interface([1, 2, 3], 901)).dofs[-7, 0] == 900


def test_parts_with_no_common_nodes_are_refused():
    bar = sm.gallery.cantilever(1)
    with pytest.raises(sm.InputError, match="has no nodes"):
        sm.join(bar, bar)
    parts = [sm.with_interfaces(bar, sm.Interface([0, 1, 2], node)) for node in (900, 901)]
    with pytest.raises(sm.InputError, match="shares no node"):
        sm.join(*parts)


def test_separate_bodies_and_loose_dofs_are_noticed():
    bar = sm.gallery.cantilever(1)
    first, second = (sm.with_interfaces(bar, sm.Interface([0, 1, 2], node)) for node in (900, 901))
    with pytest.raises(sm.InputError, match="from part 1 to part 3"):
        sm.join(first, first, second, second)
    hinged = sm.reduce(first, method="craig-bampton", keep=["900:1", "900:2", "900:3"])
    with pytest.warns(sm.SparsemorWarning, match="Only one part has DOF 4 of node 900"):
        sm.join(first, hinged)


def test_a_joined_system_keeps_its_coordinates():
    (root, tip), face = bars(1)
    first = sm.with_interfaces(root, sm.Interface(face, 900))
    moved = sm.with_interfaces(tip, sm.Interface(face, 900, position=[0.6, 0, 0]))
    with pytest.warns(sm.SparsemorWarning, match="Node 900 is at"):
        sm.join(sm.join(first, sm.reduce(first, method="craig-bampton", keep="900:*")), moved)
