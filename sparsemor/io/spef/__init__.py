"""SPEF, the standard format of extracted parasitics (IEEE 1481), as a model of chosen nets."""

from sparsemor.io.spef.network import read
from sparsemor.io.spef.words import is_spef

__all__ = ["is_spef", "read"]
