"""What a run of variants needs from the samples. A thread does all of its stripes in one call."""

from typing import NamedTuple

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.fit.coordinate_descent import FOLDS
from calgwas.kernels.lookup import Tables, stripe_over_samples, stripe_over_variants
from calgwas.kernels.vectors import FLOATS, floats, load_floats, store, where_below


class Samples(NamedTuple):
    left: Array  # the trait less its prediction
    weight: Array  # 0 where a sample is held out, or lacks the trait
    change: Array  # of the prediction, by the last block
    components: Array  # (samples, components), orthonormal, with the intercept
    fold: Array  # (samples,)


class Stripes(NamedTuple):
    """One thread's."""

    first: int
    last: int
    edges: Array  # of all stripes, in a row's bytes
    tables: Tables
    keys: Array  # working space, as is the next
    partial: Array


@step
def _measure_change(first: int, last: int, samples: Samples, loadings: Array, curvature: Array) -> None:
    """Take the components out of the change, and sum its weighted squares. loadings: (components, 16)."""
    total = floats(0)
    for i in range(first, last):
        change, own = load_floats(samples.change, i * FLOATS), samples.components[i]
        for component in range(len(own)):
            change -= load_floats(loadings, component * FLOATS) * own[component]
        store(samples.change, i * FLOATS, change)
        total += change * change * load_floats(samples.weight, i * FLOATS)
    store(curvature, 0, total)


@kernel
def take_step(first: int, last: int, samples: Samples, length: Array, held_out: Array) -> None:
    """Add the change to the predictions. held_out: (2, samples) has each one's from its own fold."""
    for i in range(first, last):
        change, fold = load_floats(samples.change, i * FLOATS), samples.fold[i]
        store(samples.left, i * FLOATS, load_floats(samples.left, i * FLOATS) - change * load_floats(length, 0))
        for trait in range(FLOATS // FOLDS):
            held_out[trait, i] += samples.change[i, trait * FOLDS + fold] * length[trait * FOLDS + fold]


@step
def _weigh_residuals(first: int, last: int, samples: Samples, products: Array) -> None:
    """Put the weighted residuals in place of the change. products: (components, 16) output, with the components."""
    products[:] = 0
    for i in range(first, last):
        weighted = load_floats(samples.left, i * FLOATS) * load_floats(samples.weight, i * FLOATS)
        store(samples.change, i * FLOATS, where_below(load_floats(samples.weight, i * FLOATS), 1e-30, 0, weighted))
        for component in range(samples.components.shape[1]):
            at = component * FLOATS
            store(products, at, load_floats(products, at) + weighted * samples.components[i, component])


@inlined
def _tables_of(stripe: int, own: Stripes) -> Tables:
    tables, first, last = own.tables, own.edges[stripe], own.edges[stripe + 1]
    return Tables(first, last, tables.dose, tables.codes, tables.narrow, tables.entries, tables.regrouped)


@kernel
def find_gradients(
    own: Stripes,
    samples: Samples,
    length: Array,
    held_out: Array,
    words: Array,
    rows: Array,
    sums: Array,
    products: Array,
) -> None:
    """After the last run's step. sums, products: each stripe's, with the variants and with the components."""
    for stripe in range(own.first, own.last):
        tables = _tables_of(stripe, own)
        take_step(4 * tables.first, 4 * tables.last, samples, length, held_out)
        _weigh_residuals(4 * tables.first, 4 * tables.last, samples, products[stripe])
        stripe_over_samples(words, rows, samples.change, tables, own.keys, own.partial, sums[stripe])


@kernel
def find_curvatures(
    own: Stripes, samples: Samples, packed: Array, rows: Array, steps: Array, loadings: Array, curvatures: Array
) -> None:
    """Fill in what these steps would change, and each stripe's curvature along them."""
    for stripe in range(own.first, own.last):
        tables = _tables_of(stripe, own)
        stripe_over_variants(packed, rows, steps, tables, samples.change)
        _measure_change(4 * tables.first, 4 * tables.last, samples, loadings, curvatures[stripe])
