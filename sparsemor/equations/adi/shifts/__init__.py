"""Strategies that choose the shifts of ADI and Smith iterations."""
