"""The search on a band for T = Σ fₖ(s, p)Aₖ with any coefficients, and its small stage.

The large stage needs only values of the coefficients. The small one replaces each by a rational
function, so that the projection has poles and can be fitted by a stable model.
"""
