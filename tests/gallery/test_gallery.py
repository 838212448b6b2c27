from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la

import sparsemor as sm
from sparsemor import gallery


@pytest.mark.parametrize("name", gallery.NAMES)
def test_size_is_the_number_of_states(name):
    assert np.max(gallery.generate(name, 20_000).n) == pytest.approx(20_000, rel=0.15)


@pytest.mark.parametrize(("build", "dimensions"), [(gallery.heat_2d, 2), (gallery.heat_3d, 3)])
def test_heat_has_the_slowest_pole_of_the_laplacian(build, dimensions):
    poles = la.eigvalsh(build(9).A.toarray())
    assert poles.max() == pytest.approx(-dimensions * np.pi**2, rel=0.01)


def test_stokes_has_the_first_eigenvalue_of_the_square():
    system = gallery.stokes(16)
    poles = la.eigvals(system.A.toarray(), system.E.toarray())
    assert poles[np.abs(poles) < 1e6].real.max() == pytest.approx(-52.3447, rel=0.02)


def test_cylinder_conserves_heat():
    system = gallery.hollow_cylinder(4)
    ones = np.ones(system.n)
    assert ones @ system.E @ ones == pytest.approx(3.6e6 * np.pi * (0.03**2 - 0.01**2) * 0.06)
    assert -ones @ system.A @ ones == pytest.approx(500 * 2 * np.pi * 0.03 * 0.06)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("data/*.mat")), ids=lambda p: p.stem
)
def test_shipped_models_are_the_gallerys(path):
    name, size = path.stem.rsplit("_", 1)
    shipped, generated = sm.load(path), gallery.generate(name, int(size))
    for letter in "EABC":
        assert abs(getattr(shipped, letter) - getattr(generated, letter)).max() < 1e-9
