"""A small model as a unit of FMI 2.0, for model exchange and for co-simulation."""

from sparsemor.io.fmu.packing import check_compiler, parametric_unit, unit

__all__ = ["check_compiler", "parametric_unit", "unit"]
