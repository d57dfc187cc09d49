"""The cross-fitted regression's steps on one block of variants. A lane is one fold of one trait, and there are sixteen.

Arrays over samples are (samples, 16), and a step covers one stripe of them, so that threads can share a block.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from calgwas.kernels.compile import Array, inlined, kernel
from calgwas.kernels.packed import LOW_BITS, ONE
from calgwas.kernels.vectors import (
    FLOATS,
    clip,
    count_bits,
    exponential,
    floats,
    load_floats,
    store,
    store_lanes,
)

FOLDS = 8
WHOLE_LINKAGE = 127  # a correlation of 1, as a byte
SWEEPS = 2
BOLDNESS = 1.3  # a step may go this far past the best along its line, before it is cut


class Variants(NamedTuple):
    """A block's, in each lane: (variants, 16). An effect is in units of its standard error."""

    gradient: Array
    information: Array
    effect: Array
    step: Array  # output, as are the next two
    evidence: Array  # what the samples say of an effect, given all the others
    penalty: Array  # the prior's pull on it


class Prior(NamedTuple):
    """A mixture of normals, for each lane: (parts, 16). The last part is the widest."""

    variance: Array  # of a scaled variant's effect, over the noise
    share: Array
    precision: Array  # (16,) of the noise


@intrinsic
def _root(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        from llvmlite.ir import FunctionType

        kind = FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{FLOATS}f32"), args)

    return vector(vector), generate


@kernel
def share_copies(copies: Array, swapped: Array, products: Array) -> None:
    """Σ copies × copies for each pair of rows, where a call's copies are its set bits. swapped is working space."""
    for first in range(len(copies)):
        for w in range(copies.shape[1]):
            swapped[w] = (copies[first, w] & LOW_BITS) << ONE | copies[first, w] >> ONE & LOW_BITS
        own = copies[first]
        for second in range(first + 1):
            other, total = copies[second], 0
            for w in range(len(own)):
                total += count_bits(own[w] & other[w]) + count_bits(swapped[w] & other[w])
            products[first, second] = products[second, first] = total


@inlined
def _shrinkage(evidence: Any, information: Any, prior: Prior) -> Any:
    """The posterior mean, over the evidence."""
    widest = information * load_floats(prior.variance, (len(prior.variance) - 1) * FLOATS)
    half_chi2, total, mean = evidence * evidence * load_floats(prior.precision, 0) * 0.5, floats(0), floats(0)
    for part in range(len(prior.variance)):
        kept = floats(1) / (information * load_floats(prior.variance, part * FLOATS) + 1)
        chance = exponential(half_chi2 * (floats(1) / (widest + 1) - kept)) * _root(kept)
        chance *= load_floats(prior.share, part * FLOATS)
        total, mean = total + chance, mean + chance * information * load_floats(prior.variance, part * FLOATS) * kept
    return mean / total


@inlined
def _sweep(linkage: Array, row: Array, variants: Variants, prior: Prior, again: bool, narrow: bool) -> None:
    step, count = variants.step, len(linkage)
    for j in range(count):
        known = count if again else j
        for k in range(np.uint64(known)):
            row[k] = np.float32(linkage[j, k]) * np.float32(1 / WHOLE_LINKAGE)
        taken0 = taken1 = taken2 = taken3 = floats(0)
        for k in range(0, known, 4):  # the steps past those that are known are still 0
            at = np.uint64(k)
            taken0 += load_floats(step, k * FLOATS) * row[at]
            taken1 += load_floats(step, (k + 1) * FLOATS) * row[at + ONE]
            taken2 += load_floats(step, (k + 2) * FLOATS) * row[at + np.uint64(2)]
            taken3 += load_floats(step, (k + 3) * FLOATS) * row[at + np.uint64(3)]
        own, before = j * FLOATS, load_floats(variants.effect, j * FLOATS)
        evidence = load_floats(variants.gradient, own) + before + load_floats(step, own)
        evidence -= taken0 + taken1 + taken2 + taken3
        shrinkage = clip(_shrinkage(evidence, load_floats(variants.information, own), prior), 1e-6, 1)
        store_lanes(step, own, evidence * shrinkage - before, narrow)
        store_lanes(variants.evidence, own, evidence, narrow)
        store_lanes(variants.penalty, own, floats(1) / shrinkage - 1, narrow)


@kernel
def update_effects(linkage: Array, row: Array, variants: Variants, prior: Prior, narrow: bool, line: Array) -> None:
    """Give each variant its posterior mean in turn. The outputs start at 0, as does the working space `row`.

    linkage: (variants, variants) bytes, which only steer. `narrow` says that there is one trait.
    line: (2, 16) output: the slope and the prior's curvature, along the step.
    """
    step = variants.step
    for sweep in range(SWEEPS):
        if narrow:
            _sweep(linkage, row, variants, prior, sweep > 0, True)
        else:
            _sweep(linkage, row, variants, prior, sweep > 0, False)
    slope, curvature = floats(0), floats(0)
    for own in range(0, variants.effect.size, FLOATS):
        change, penalty = load_floats(step, own), load_floats(variants.penalty, own)
        slope += change * (load_floats(variants.gradient, own) - penalty * load_floats(variants.effect, own))
        curvature += change * change * penalty
    store(line, 0, slope)
    store(line, FLOATS, curvature)
