"""The public periodic system."""

from typing import Any

from sparsemor._util.arrays import Array
from sparsemor.periodic import response
from sparsemor.periodic.data import PeriodicData
from sparsemor.periodic.detection import split
from sparsemor.periodic.monodromy import is_inside, largest_multiplier
from sparsemor.solvers.manager import managed_solvers


class PeriodicSystem(PeriodicData):
    """``E[k] x[k+1] = A[k] x[k] + B[k] u[k], y[k] = C[k] x[k] + D[k] u[k]`` with period K.

    Parameters
    ----------
    A, B, C
        Lists of K matrices, sparse or dense. All dimensions may vary with k, so E[k] and A[k] may
        be rectangular.
    D, E
        The same; zeros and identities if left out.

    Raises
    ------
    InputError
        If the dimensions do not chain.

    References
    ----------
    Benner, Hossain and Stykel, "Model Reduction of Periodic Descriptor Systems Using Balanced
    Truncation".

    Examples
    --------
    >>> PeriodicSystem([[[0.5]], [[1.2]]], [[1], [1]], [[1], [0]])
    PeriodicSystem(period 2, 1 state, 1 input, 1 output)
    """

    def frequency_response(self, frequencies: Any) -> Array:
        """The lifted response at z = exp(iω).

        Parameters
        ----------
        frequencies
            ω, in rad per step.

        Returns
        -------
        ndarray
            Of shape (frequencies, Σp, Σm).
        """
        with managed_solvers() as manager:
            return response.lifted_response(self, manager)(
                response.checked_frequencies(frequencies)
            )

    def largest_multiplier(self) -> complex:
        """The finite characteristic multiplier of largest magnitude."""
        with managed_solvers() as manager:
            return largest_multiplier(split(self, manager))

    def is_stable(self) -> bool:
        """Whether every finite characteristic multiplier lies inside the unit circle."""
        return is_inside(self.largest_multiplier())

    def simulate(self, inputs: Any) -> list[Array]:
        """The outputs from rest. The noncausal part of an output depends on later inputs.

        Parameters
        ----------
        inputs
            u[0], u[1], …, which are zero afterwards.

        Returns
        -------
        list of ndarray
            y[0], y[1], ….
        """
        with managed_solvers() as manager:
            outputs = response.simulate(split(self, manager), response.checked_inputs(self, inputs))
        return [y[:, 0] for y in outputs]
