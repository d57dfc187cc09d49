"""One thread's working space: a bundle for each step."""

from typing import NamedTuple

from calgwas.kernels.scan.carried import Carried, make_carried
from calgwas.kernels.scan.carriers import Carriers, make_carriers
from calgwas.kernels.scan.cases import Groups, make_groups
from calgwas.kernels.scan.cells import Tiles, make_tiles
from calgwas.kernels.scan.contrast import Contrast, make_contrast
from calgwas.kernels.scan.draws import Draws, make_draws
from calgwas.kernels.scan.figures import Strata, make_strata
from calgwas.kernels.scan.layout import CONTRAST_BINS, RISK_BINS, Design
from calgwas.kernels.scan.projection import Projection, make_projection
from calgwas.kernels.scan.propensity import Scoring, make_scoring
from calgwas.kernels.scan.relatives import Products, make_products
from calgwas.kernels.scan.strata import Pooling, make_pooling
from calgwas.kernels.scan.sums import Batch, make_batch


class Work(NamedTuple):
    tiles: Tiles
    carriers: Carriers
    scoring: Scoring
    pooling: Pooling
    batch: Batch
    strata: Strata
    contrast: Contrast
    carried: Carried
    projection: Projection
    draws: Draws
    groups: Groups
    products: Products


def make_work(design: Design, n_features: int, n_buckets: int) -> Work:
    samples, columns = design.samples, design.columns
    n_samples, width = len(samples.position), len(samples.ploidy)
    most_strata = min(len(samples.cell_start), n_buckets * (len(samples.pool_start) - 1))
    return Work(
        tiles=make_tiles(8 * len(samples.mask), width),
        carriers=make_carriers(samples),
        scoring=make_scoring(n_features, width),
        pooling=make_pooling(width, n_buckets),
        batch=make_batch(samples, columns, most_strata),
        strata=make_strata(columns, most_strata),
        contrast=make_contrast(n_samples, most_strata),
        carried=make_carried(design.terms, most_strata),
        projection=make_projection(design.terms, most_strata),
        draws=make_draws(n_samples, most_strata),
        products=make_products(design.links, len(samples.place)),
        groups=make_groups(CONTRAST_BINS * RISK_BINS + most_strata),
    )
