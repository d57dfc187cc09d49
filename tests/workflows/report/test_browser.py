"""The page in Chromium, used as a reader would use it."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from matplotlib.image import imread
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import calgwas
from tests.support import read_table, run
from tests.workflows.meta.tables import make_results, write


@pytest.fixture
def page(open_page, reported):
    return open_page(reported.with_suffix(".html"))


def test_every_chromosome_is_named_and_peaks_take_their_genes_names(page):
    assert page.texts(".chromosome") == [*map(str, range(1, 23)), "X", "Y", "MT"]
    assert {"</script><b>ONE", "TWO"} <= set(page.texts(".peak"))
    assert page.texts("h2") == ["HDL/LDL<i>"] and not page.all("body b, body i")


def test_pointing_at_a_peak_tells_its_figures_and_a_click_opens_it(page, reported):
    lead = read_table(reported, "HDL_LDL_i_").row(120, named=True)
    pointing = ActionChains(page.browser).move_to_element_with_offset(page.named(".peak", "TWO"), 0, 13)
    pointing.perform()
    assert page.texts("body #tip")[0].splitlines() == [
        "rs120",
        "Chromosome 1: 6,050,000",
        f"p = {lead['p_value']:.1e}".replace("e-0", "e-"),
        f"Beta {lead['beta']:.3g}, alleles A/G".replace("-", "−"),
        f"Standard error {lead['standard_error']:.3g}",
    ]
    ActionChains(page.browser).click().perform()
    assert page.texts(".locus h3") == ["rs120, on chromosome 1 at 6,050,000"] and page.texts(".gene") == ["← TWO"]


def test_the_plot_zooms_by_a_name_and_by_a_drag(page):
    def dots():
        return page.dots(".manhattan path[stroke-width='5']")

    whole = dots()
    page.named(".chromosome", "1").click()
    assert dots() == 200 < whole and "Chromosome 1 (Mb)" in page.texts(".manhattan text")
    ActionChains(page.browser).drag_and_drop_by_offset(page.all(".manhattan svg")[0], 300, 0).perform()
    ticks = [float(tick) for tick in page.texts(".manhattan .tick")]
    assert 40 < dots() < 60 and 4.5 < ticks[0] < ticks[-1] < 7.8
    page.named("button", "Whole genome").click()
    assert dots() == whole


def test_a_region_is_coloured_by_linkage_and_gives_the_other_traits_odds_ratio(page, reported, linked):
    page.named(".loci button", "rs0").click()
    called = (linked.copies[[0, 3]] >= 0).all(axis=0)
    assert 0.63 < np.corrcoef(linked.copies[[0, 3]][:, called])[0, 1] ** 2 < 0.77
    bands = ("0.8 to 1", "0.6 to 0.8", "0.4 to 0.6", "under 0.2", "not measured")
    assert [page.dots(f"[data-linkage='{band}']") for band in bands] == [1, 1, 0, 1, 2]
    ill = read_table(reported, "ill").row(0, named=True)
    ratio, low, high = np.exp(ill["beta"] + np.array([0, -1.959964, 1.959964]) * ill["standard_error"])
    shown = page.texts(".effects tbody tr:nth-child(2) td")
    assert shown[:3] == ["ill", f"Odds ratio {ratio:.3g} ({low:.3g} to {high:.3g})", f"{ill['standard_error']:.3g}"]


def test_tables_sort_and_the_overview_leads_to_each_trait(page, reported):
    orders = []
    for _ in range(2):
        page.named(".loci th button", "Position").click()
        orders.append(page.texts(".loci td:first-child"))
    assert orders[0] == ["rs0", "rs2", "<b>rs80</b>", "rs120"] == orders[1][::-1]
    page.named("body .overview a", "ill").click()
    page.wait("trait2")
    lead = read_table(reported, "ill.loci").row(0, named=True)
    assert page.texts(".loci th")[6] == "Odds ratio"
    assert page.texts(".loci tbody tr:first-child td")[6:8] == [
        f"{np.exp(lead['beta']):.3g}",
        f"{lead['standard_error']:.3g}",
    ]
    assert page.dots(".qq path[stroke-linecap]") > 100 and page.all(".qq .confidence") and page.all("body line.error")


@pytest.mark.parametrize("width", [1, 390])
def test_a_narrow_window_draws_without_errors(page, width):
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    try:
        page.browser.refresh()
        page.wait()
        assert 280 <= int(page.all(".manhattan svg")[0].get_dom_attribute("viewBox").split()[2]) < 400
        assert page.browser.execute_script("return document.documentElement.scrollWidth") <= max(width, 390)
    finally:
        page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_many_traits_without_a_map_are_drawn_one_at_a_time(cohort, open_page, tmp_path):
    noise = np.random.default_rng(0).standard_normal((12, len(cohort.trait)))
    traits = {"IID": cohort.ids} | {f"trait {index}": cohort.trait + 0.3 * own for index, own in enumerate(noise)}
    variants = {"position": np.zeros(300, int)}
    results = calgwas.assoc(cohort.copies[:300].T, traits, samples=cohort.ids, variants=variants, baseline="pca")
    results.save_report(tmp_path / "page.html")
    page = open_page(tmp_path / "page.html")
    page.all("body > input")[0].send_keys("trait 11")
    assert page.texts("body .overview tr:not([hidden]) a") == ["trait 11"]
    Select(page.all("body #chooser")[0]).select_by_visible_text("trait 7")
    page.wait("trait8")
    assert page.texts("h2") == ["trait 7"] and len(page.all(".effects tbody tr")) == 12
    assert page.dots(".manhattan path[stroke-width='5']") == 300 and "Row of the table" in page.texts(".locus text")


@pytest.mark.parametrize("summary", ["1/calls-default", "2/report"])
def test_stored_summaries_are_drawn_with_their_tables_and_without(summary, open_page, tmp_path):
    stored = Path(__file__).parents[2] / "io" / "stored" / summary
    for pattern, lacks in ((".summary", True), (".*", False)):
        for path in stored.parent.glob(stored.name + pattern):
            shutil.copy(path, tmp_path)
        assert ("does not exist" in run("report", "--out", tmp_path / stored.name)) == lacks
        page = open_page(tmp_path / f"{stored.name}.html")
        assert page.dots(".manhattan path[stroke-width='5']") >= 24
    assert len(read_table(tmp_path / stored.name, "height.loci")) == len(page.all(".loci tbody tr"))


@pytest.mark.parametrize(
    ("typed", "opened", "said"),
    [
        ("RS700", "rs700", "Found"),
        ("chr1:2,500,000", "rs49", "Found"),
        ("1:2510000", "rs49", "The nearest is"),
        ("23:39850000", "rs796", "Found"),
        ("two", "rs120", "The strongest in TWO"),
        ("s79", None, "11 names hold that"),
        ("nothing", None, "No plotted variant"),
        ("99:5", None, "no chromosome 99"),
    ],
)
def test_a_search_opens_any_plotted_variant_or_says_why_not(page, typed, opened, said):
    before = page.texts(".locus h3")[0]
    page.all(".search input")[0].send_keys(typed + "\n")
    assert said in page.texts(".search [role=status]")[0] and len(page.all(".loci tbody tr:not([hidden])")) == 4
    assert page.texts(".locus h3")[0].startswith(f"{opened}," if opened else before)


def test_a_trait_with_no_locus_can_be_searched(cohort, open_page, tmp_path):
    noise = np.random.default_rng(0).standard_normal(len(cohort.trait))
    (results := calgwas.assoc(cohort.copies.T, noise)).save_report(tmp_path / "page.html")
    page, row = open_page(tmp_path / "page.html"), results.table.row(9, named=True)
    assert not page.all(".loci") and not page.all(".locus")[0].is_displayed()
    page.all(".search input")[0].send_keys(row["rsid"])
    assert page.all(".locus")[0].is_displayed() and page.texts(".effects td")[2] == f"{row['standard_error']:.3g}"


def test_a_plot_is_saved_as_it_is_shown(page, tmp_path):
    page.browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    assert len(page.all("body figure")) == page.texts("body figure button").count("Save PNG")
    for format in ("svg", "png"):
        page.named(".locus button", f"Save {format.upper()}").click()
        WebDriverWait(page.browser, 60, 0.05).until(lambda _, format=format: list(tmp_path.glob(f"run.*.{format}")))
    texts = {text.text for text in ElementTree.parse(*tmp_path.glob("*.svg")).findall(".//{*}text")}
    assert texts == set(page.texts(".locus text")) >= {"0.8 to 1"}
    pixels = imread(*tmp_path.glob("*.png"))
    assert pixels.shape[1] > 1500 and (np.rint(255 * pixels[..., :3]) == (0x8E, 0x2F, 0xB8)).all(axis=2).any()


def test_changing_trait_keeps_the_place_and_the_focus(page):
    page.browser.execute_script("scrollTo(0, 700); chooser.focus({preventScroll: true})")
    ActionChains(page.browser).send_keys(Keys.ARROW_DOWN).perform()
    page.wait("trait2")
    state = page.browser.execute_script("return [scrollY, document.activeElement.id, location.hash]")
    assert state == [700, "chooser", "#trait2"]


def test_the_plot_and_the_table_follow_each_other(page):
    page.browser.execute_script("arguments[0].parentNode.style.maxHeight = '4em'", page.all(".loci")[0])
    page.named(".chromosome", "9").click()
    assert len(page.all(".loci .outside")) == 4 and not page.all(".manhattan .chosen")
    first, *_, last = page.texts(".loci td:first-child")
    page.named(".loci button", first).click()
    assert page.all(".manhattan .chosen") and not page.all(".loci .chosen.outside")
    page.all(".search input")[0].send_keys(last)
    box, row = page.all(".scroll")[0].rect, page.all(".loci .chosen")[0].rect
    assert page.texts(".loci .chosen button") == [last] and 0 < row["y"] - box["y"] < box["height"] - row["height"] + 2


def test_intervals_sort_as_numbers(page):
    page.named(".loci th button", "95% interval").click()
    lows = [float(text.split()[0]) for text in page.texts(".loci td:nth-child(9)")]
    assert lows == sorted(lows) and lows[1] < 0


def test_signals_are_counted_and_a_region_shows_their_sets(open_page, reported, tmp_path):
    out = shutil.copytree(reported.parent, tmp_path / "copy") / "run"
    run("finemap", "--bfile", out.with_name("data"), "--fit", f"{out}.fit", "--out", out)
    run("report", "--out", out)
    page = open_page(out.with_suffix(".html"))
    assert set(page.texts(".signals td:first-child")) == {"rs0", "rs2", "<b>rs80</b>", "rs120"}
    page.named(".loci button", "rs0").click()
    assert sorted(text.split(", ")[1] for text in page.texts(".sets .key")) == ["of 1 variant", "of 2 variants"]
    assert page.dots(".sets [data-signal]") == 3 and "Signals" in "".join(page.texts("body .overview th"))


def test_each_pooled_locus_has_a_forest_plot(open_page, out):
    cohorts = [make_results(seed, share_of_cases=0.5) for seed in range(3)]
    cohorts[2] = cohorts[2].filter(cohorts[2]["id"] != "rs103")
    strong = pl.when(pl.col("id") == "rs103").then(0.9).otherwise("beta")
    files = [
        write(one.with_columns(beta=strong), out.with_name(f"<b>{at}"), "plink", True) for at, one in enumerate(cohorts)
    ]
    run("meta", *files, "--out", out)
    page = open_page(out.with_suffix(".html"))
    assert page.texts("body .cohorts td:first-child") == ["<b>0", "<b>1", "<b>2"] and not page.all("body b")
    assert {"<b>1", "lacks it", "Random effects", "Odds ratio"} <= set(page.texts(".forest text"))
    assert len(page.all(".forest .cohort")) == 2 and page.texts(".heterogeneity") == [
        "Heterogeneity has p = 1 and I² = 0%."
    ]
    page.all(".loci td button")[1].click()
    assert len(page.all(".forest .cohort")) == 3 and page.all(".qq path") and page.all(".manhattan path")
