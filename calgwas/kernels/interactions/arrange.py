"""Laying the traits out for the interaction's sums."""

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.interactions.layout import RESIDUAL, RESIDUALS, SIZE, SQUARES, WEIGHT, WEIGHTS, Exposed


@kernel
def fill_totals(residuals: Array, weights: Array, cell_of: Array, out: Exposed) -> None:
    """And the rows. residuals, weights: (lanes, samples)."""
    for i in range(len(cell_of)):
        totals, amount = out.totals[cell_of[i], out.level[i]], out.amount[i]
        out.present[cell_of[i], out.level[i]] = True
        for trait in range(len(residuals)):
            residual, weight = residuals[trait, i], weights[trait, i]
            out.rows[i, RESIDUAL, trait], out.rows[i, WEIGHT, trait] = residual, weight
            totals[SIZE, trait] += weight > 0
            totals[RESIDUALS, trait] += residual
            totals[RESIDUALS + 1, trait] += residual * amount
            square = residual * residual
            for power in range(3):
                totals[WEIGHTS + power, trait] += weight
                totals[SQUARES + power, trait] += square
                weight *= amount
                square *= amount
