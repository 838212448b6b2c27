"""The coefficients of exports on one mesh, when the user has named none.

An SVD of the exports shows how many terms they have, and which functions of the parameters can be
their coefficients. Powers are tried first: geometry gives those, and thin parts need them exactly.
"""

from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement, count, product
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sparsemor._util.arrays import Array, Matrix, entry_rows, row_maxima
from sparsemor.errors import warn
from sparsemor.parametric.affine_fit import NotAffine, affine_fit
from sparsemor.terms.coefficients import Expression

# Tuned on plates and beams: the exponents that are tried, and how far from the span of the true
# coefficients a power may be, over the tolerance and at most.
_EXPONENTS, _NOISE, _FURTHEST = (1, -1, 2, -2, 3, -3, 4, -4), 1e3, 1e-4
_USELESS = 1e-2  # tuned: an interpolant that misses a sample by more than this is refused
_INDEPENDENT = 1e-7  # derived: a column that is less new would cost half the digits of a fit


def sample_coefficients(
    names: list[str], values: Array, samples: list[dict[str, Matrix]], tolerance: float
) -> tuple[list[Any], float | None]:
    """Their expressions; and for interpolated ones, the error at a sample that was held out."""
    try:
        if len(samples) > len(names) + 2:  # with fewer, only the parameters could be tested
            affine_fit(values, samples, tolerance)
        return [Expression(name, tree=name) for name in names], None
    except NotAffine:
        found, error = _found(names, values, samples, tolerance)
        if error is not None and error > _USELESS:
            raise
    if error is not None and error > tolerance:
        warn(
            f"The interpolated coefficients miss a sample that was held out by {error:.1e} "
            "of its rows. No bound includes that, and thin parts magnify it. Give more samples, or "
            "the coefficients."
        )
    return list(found), error


def _found(
    names: list[str], values: Array, samples: list[dict[str, Matrix]], tolerance: float
) -> tuple[list[str], float | None]:
    changes = np.vstack([_changes([sample[name] for sample in samples]) for name in samples[0]])
    modes = la.svd(np.linalg.qr(changes, mode="r"))[2].T[:, : len(samples) - 1]
    rank = next(
        (
            k
            for k in range(1, modes.shape[1])
            if np.abs(changes - changes @ modes[:, :k] @ modes[:, :k].T).max() <= tolerance
        ),
        modes.shape[1],
    )
    modes, level = modes[:, :rank], min(_NOISE * tolerance, _FURTHEST)
    span = np.column_stack([np.full(len(values), len(values) ** -0.5), modes])
    powers = [
        (text, column)
        for text, column in _powers(names, values)
        if la.norm(column - span @ (span.T @ column)) <= level * la.norm(column - column.mean())
    ]
    if (
        rank + 1 < len(values)
        and len(chosen := _independent(iter(powers), len(values))) == rank + 1
    ):
        return list(chosen)[1:], None
    texts, scaled = _scaled(names, values)
    is_used = np.arange(len(values)) != la.norm(scaled, axis=1).argmin()
    fewer = _independent(_monomials(texts, scaled, len(values)), len(values), is_used)
    design = np.transpose(list(fewer.values()))
    predicted = design[~is_used] @ la.lstsq(design[is_used], modes[is_used])[0]
    error = np.abs(changes @ modes @ (predicted - modes[~is_used]).T).max()
    chosen = _independent(_monomials(texts, scaled, len(values)), len(values))
    weights = la.lstsq(np.transpose(list(chosen.values())), modes)[0].T.tolist()
    formulas = [
        " + ".join(f"{w!r}*{text}" for w, text in zip(row, chosen, strict=True)) for row in weights
    ]
    return formulas, float(error)


def _changes(matrices: list[Matrix]) -> Array:
    """One column for each sample: its entries less their mean, over the largest of their row."""
    listed = [sp.csr_array(X) for X in matrices]
    units, width = np.max([row_maxima(X) for X in listed], axis=0), listed[0].shape[1]
    keys = [entry_rows(X).astype(np.int64) * width + X.indices for X in listed]
    every = np.unique(np.concatenate(keys))
    entries = np.zeros((len(every), len(listed)))
    for column, own, X in zip(entries.T, keys, listed, strict=True):
        column[every.searchsorted(own)] = X.data / units[entry_rows(X)]
    return np.asarray(entries - entries.mean(axis=1, keepdims=True))


def _powers(names: list[str], values: Array) -> Iterator[tuple[str, Array]]:
    """Of one parameter and of two, by rising degree."""
    for size in (1, 2):
        for exponents in sorted(product(_EXPONENTS, repeat=size), key=lambda x: np.abs(x).sum()):
            for chosen in combinations(range(len(names)), size):
                if (values[:, chosen] != 0)[:, np.less(exponents, 0)].all():
                    pairs = zip(chosen, exponents, strict=True)
                    text = "*".join(names[j] + f"**{k}" * (k != 1) for j, k in pairs)
                    yield text, (values[:, chosen] ** np.array(exponents)).prod(axis=1)


def _scaled(names: list[str], values: Array) -> tuple[list[str], Array]:
    """Variables from −1 to 1, which are logarithmic for a positive parameter."""
    is_positive = np.asarray((values > 0).all(axis=0))
    places = np.where(is_positive, np.log(np.where(is_positive, values, 1.0)), values)
    half = np.ptp(places, axis=0) / 2
    middle = places.min(axis=0) + half
    parts = zip(names, is_positive, middle.tolist(), half.tolist(), strict=True)
    texts = [
        f"(({f'log({name})' if is_log else name} - {a!r})/{b!r})" for name, is_log, a, b in parts
    ]
    return texts, (places - middle) / half


def _monomials(texts: list[str], scaled: Array, most: int) -> Iterator[tuple[str, Array]]:
    for degree in count(1):
        for factors in combinations_with_replacement(range(len(texts)), degree):
            text = "*".join(f"{texts[j]}**{factors.count(j)}" for j in sorted(set(factors)))
            yield text, scaled[:, factors].prod(axis=1)
        if degree >= most // len(texts):
            return


def _independent(
    candidates: Iterator[tuple[str, Array]], size: int, rows: Array | slice = slice(None)
) -> dict[str, Array]:
    """The constant, and each candidate that these rows can tell from those before it."""
    chosen: dict[str, Array] = {"1": np.ones(size)}
    for text, column in candidates:
        Q, own = (
            la.orth(np.transpose([x / la.norm(x) for x in chosen.values()])[rows]),
            column[rows],
        )
        if len(chosen) == len(own):
            break
        if la.norm(own - Q @ (Q.T @ own)) > _INDEPENDENT * la.norm(own):
            chosen[text] = column
    return chosen
