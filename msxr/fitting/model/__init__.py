"""A fitted model, and the reports and life tables that it gives.

Read `fitted_model` first, which holds the public class `Model`. `report` makes its coefficients
and its check. For a table, `covariates` reads the values that the user asks for, `grid` evaluates
the model at those values and ages, and `tabulation` builds the table with its uncertainty.
"""

from msxr.fitting.model.fitted_model import Model

__all__ = ["Model"]
