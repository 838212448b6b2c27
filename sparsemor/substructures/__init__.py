"""Interfaces of a structure, and the assembly of structures at the nodes that they share."""
