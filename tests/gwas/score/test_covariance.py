"""The covariance of several statistics, against dense matrices and against the scan's own variance."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.genes.gene import SKAT, SKATO, Variant, estimate_gene
from calgwas.gwas.genes.scanning import scan_treatments
from calgwas.gwas.scan import estimate_variants
from calgwas.gwas.score.carriers import list_carriers
from calgwas.gwas.score.covariance import Contrasts
from calgwas.gwas.score.setting import make_setting
from calgwas.kernels.dosages import hard_rows
from calgwas.kernels.packed import pack
from calgwas.kernels.scan.layout import RESIDUAL, SCORE_VARIANCE, STATISTIC, VARIANCE, WEIGHT
from calgwas.workflows.fit.stored import load_fit
from tests.support import run, use_the_kinship


@pytest.fixture(scope="module", params=[0.1, 0.9], ids=["pairs", "dense"])
def study(request, tmp_path_factory):
    """A setting; and its samples' families, and whether they are at the noisier site."""
    out, rng = tmp_path_factory.mktemp("siblings") / "c", np.random.default_rng(0)
    sizes = ["--samples", 1200, "--variants", 6000, "--related", request.param, "--families", "siblings"]
    run("simulate", "cohort", *sizes, "--out", out)
    truth = pl.read_csv(f"{out}.samples", separator="\t")
    family = np.unique(truth["family"], return_inverse=True)[1]
    site, value = (rng.random(1200) < 0.3)[family], rng.standard_normal(1200)[family] + rng.standard_normal(1200)
    traits = {"normal": np.where(rng.random(1200) < 0.1, np.nan, value * (1 + site)), "skewed": np.exp(value)}
    for name, columns in (("traits", traits), ("covar", {"site": site + 0})):
        truth.select("FID", "IID", **columns).fill_nan(None).write_csv(f"{out}.{name}", separator="\t", null_value="NA")
    ways = pytest.MonkeyPatch()
    request.addfinalizer(ways.undo)
    if request.param > 0.5:
        use_the_kinship(ways)
    run("fit", "--bfile", out, "--pheno", f"{out}.traits", "--covar", f"{out}.covar", "--out", out)
    stored = load_fit(out.with_suffix(".fit"), ())
    assert len(stored.fit.links.first) and (stored.fit.dense is not None) == (request.param > 0.5)
    places = stored.samples.join(truth.with_row_index(), left_on="iid", right_on="IID", maintain_order="left")["index"]
    return (
        make_setting(stored.fit, [0, 1], np.ones(1200, bool), 0, Kind.AUTOSOME, places.to_numpy(), 1200),
        family,
        site,
    )


def contrasts_of(copies, setting):
    tested = scan_treatments(rows := hard_rows(pack(copies)), setting)
    carried = list(list_carriers(rows, setting))
    return Contrasts(carried, np.array([one.strata for one in tested]), setting), tested


def test_the_covariance_is_that_of_the_contrasts(study):
    (setting, family, site), rng = study, np.random.default_rng(1)
    copies = (rng.random((12, 1200))[:, family] < 0.2 * site + 0.03) * rng.integers(0, 3, (12, 1200))
    copies[1] = np.maximum(copies[0], copies[1])
    copies[rng.random(copies.shape) < 0.05] = -1
    contrasts, _ = contrasts_of(copies, setting)
    found = contrasts.covariance(slice(1), centred := contrasts.centred(slice(1)))[0]
    scanned = estimate_variants(hard_rows(pack(copies)), np.zeros(12), setting).scores[:, 0]
    # The scan takes a covariate as strong as this one out within strata, which moves its figures a little.
    assert_allclose(found.diagonal(), scanned[:, SCORE_VARIANCE], rtol=0.05)
    assert np.abs((centred.score[0] - scanned[:, STATISTIC]) / np.sqrt(found.diagonal())).mean() < 0.05
    if setting.fit.dense is not None:
        return
    (samples, columns, traits), links = setting.design[:3], setting.design.links
    d, v, r = (columns.by_column[traits.column[0, kind]].astype(float) for kind in (WEIGHT, VARIANCE, RESIDUAL))
    alpha = np.zeros(copies.shape)
    for row, doses, strata in zip(
        alpha, copies[:, samples.position], contrasts.strata[:, samples.cell_of], strict=True
    ):
        for own in ((strata == stratum) & (doses >= 0) & (v > 0) for stratum in np.unique(strata)):
            dispersion = r[own].var(ddof=1) / v[own].mean()
            row[own] = (doses[own] - np.average(doses[own], weights=d[own])) * np.sqrt(dispersion)
    fixed = np.array([np.ones(1200), site[samples.position]])
    alpha -= alpha @ (fixed * d).T @ np.linalg.inv(fixed * d @ fixed.T) @ fixed
    among, place = np.diag(v * traits.variance_ratio[0]), np.argsort(samples.position)[links.position]
    first, second = place[links.first], place[links.second]
    among[first, second] = among[second, first] = links.covariance[0]
    assert_allclose(found, alpha @ among @ alpha.T, atol=1e-4 * found.max())


def test_variants_that_share_one_extreme_carrier_count_as_one(study):
    (setting, _, _), rng = study, np.random.default_rng(2)
    residual = setting.design.columns.by_column[setting.design.traits.column[1, RESIDUAL]]
    copies = (rng.random((10, 1200)) < 0.015).astype(np.int8)
    copies[:, setting.design.samples.position[residual.argmax()]] = 1
    rows = hard_rows(pack(copies))
    variants = list(map(Variant, list_carriers(rows, setting), scan_treatments(rows, setting)))
    log_p = estimate_gene(variants, [tuple(range(10))], setting).log_p[0, 1]
    assert np.exp(log_p[[SKAT, SKATO]]).min() > 0.2 / 1200  # one sample in 1,200 is as extreme
