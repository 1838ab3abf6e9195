"""What a residual costs and weighs where some readings are outliers. Costs are −2 log likelihood."""

import numpy as np

from primex.estimation.stacks import Array

STUDENT_FREEDOM = 4.0
"""The degrees of freedom that Lange, Little and Taylor recommend (JASA 84, 1989) where none is fitted."""


def student_loss(squares: Array) -> Array:
    """(f + 1) log(1 + v² / f): the cost of squared whitened residuals v² under Student's t."""
    loss: Array = (STUDENT_FREEDOM + 1) * np.log1p(squares / STUDENT_FREEDOM)
    return loss


def outlier_weight(sigmas: Array, gate: float | Array) -> Array:
    """min(1, gate² / sigmas²): the outlier rule widens a reading's noise until it lies on the gate."""
    weights: Array = np.clip(np.abs(sigmas) / gate, 1.0, 1e30) ** -2
    return weights
