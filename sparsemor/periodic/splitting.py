"""The protocol of a periodic pencil: solves within its causal and its noncausal part."""

from abc import ABC, abstractmethod

from sparsemor._util.arrays import Array
from sparsemor.periodic.data import PeriodicData


class Splitting(ABC):
    """Step k has P_l(k) = E[k] forward(k) and I − P_r(k) = backward(k) A[k]."""

    structure: str
    #: How many steps ahead the noncausal part can look, plus one; 0 if there is none.
    depth: int
    #: Whether dense n×n matrices are affordable.
    small: bool

    def __init__(self, system: PeriodicData) -> None:
        self.system, self.period = system, system.period

    @abstractmethod
    def forward(self, k: int, load: Array, transposed: bool = False) -> Array:
        """The causal x[k+1] with E[k] x[k+1] = P_l(k) load."""

    @abstractmethod
    def backward(self, k: int, load: Array, transposed: bool = False) -> Array:
        """The noncausal x[k] with A[k] x[k] = (I − P_l(k)) load."""
