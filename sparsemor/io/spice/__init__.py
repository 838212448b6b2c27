"""SPICE netlists in, by modified nodal analysis, and subcircuits out."""

from sparsemor.io.spice.netlist import is_netlist, read
from sparsemor.io.spice.subcircuits import PORT_KINDS, SUFFIXES, subcircuit

__all__ = ["PORT_KINDS", "SUFFIXES", "is_netlist", "read", "subcircuit"]
