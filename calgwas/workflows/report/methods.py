"""What this run did: a paragraph for a paper's methods, and its settings."""

import shlex
from collections import Counter
from dataclasses import asdict
from typing import Any

from calgwas.gwas.method import Method
from calgwas.workflows.report.effects import ODDS_RATIO, effect_kind
from calgwas.workflows.runtime.journal import counted
from calgwas.workflows.runtime.record import CONDITION, Pooling, RunRecord, ShownFit, TraitRecord

MODELS = {
    "nb": "Gaussian naive Bayes",
    "logistic": "ridge logistic regression",
    "mlp": "a multilayer perceptron",
    "forest": "a random forest",
    "adaboost": "AdaBoost",
}
CALIBRATIONS = {
    "isotonic": "recalibrated by isotonic regression",
    "sigmoid": "recalibrated by Platt's scaling",
    "none": "not recalibrated",
}
BASELINES = {
    "naive": "linear regression",
    "pca": "linear regression on {pcs} principal components",
    "fa": "linear regression on {pcs} factors of a factor analysis",
    "lmm": "an exact linear mixed model with a kinship of the common variants",
}
OUTCOME_MODELS = {
    "folds": "a cross-fitted polygenic score with a mixture of normals as its prior",
    "ridge": "a ridge regression (a linear mixed model)",
    "": "a polygenic prediction",  # an older record does not say which
}
MOST_NAMED = 30
MOST_TRAITS_COUNTED = 6
FLAGS = {"categorical": "catCovarList", "events": "eventColList", "entries": "entryColList"}  # unlike their options


def methods_paragraph(record: RunRecord) -> str:
    if record.pooling:
        return _of_pooling(record, record.pooling)
    fit = record.fit
    method = Method(**fit.options["method"])
    sentences = [
        f"Associations were tested with calgwas {record.version}, under "
        f"{'an' if method.coding == 'additive' else 'a'} {method.coding} coding.",
        _counts(record.traits),
    ]
    if method.is_baseline:
        sentences.append(f"Each variant was tested by {BASELINES[method.baseline].format(pcs=len(fit.eigenvalues))}.")
    else:
        sentences += [*_propensity(method, fit), _outcome_model(method, record), *_variances(method, fit)]
    conditioned = any(record.scan.get("conditions", {}).values())
    given = [name.removeprefix(CONDITION) for name in fit.covariates if conditioned and name.startswith(CONDITION)]
    if covariates := fit.covariates[: len(fit.covariates) - len(given)]:
        sentences.append(f"We adjusted for {covariate_list(covariates)}.")
    if given:
        sentences.append(f"Each test was conditional on {_in_words(given)}.")
    if exposure := fit.options["traits"].get("interaction"):
        sentences.append(
            f"Each variant's interaction with {exposure} was tested given its main effect, and jointly with it, with "
            "variances that may differ with the exposure. The plots show the plain effects."
        )
    if left_out := [
        name for name, trait in record.traits.items() if trait.score_kept is False and trait.heritability is not None
    ]:
        sentences.append(f"The polygenic score was left out for {_in_words(left_out)}, where it would not have helped.")
    for sex in ("females", "males"):
        sentences += [f"Only {sex} were analysed."] * fit.options.get("samples", {}).get(f"keep_{sex}", False)
    if category := fit.options["traits"].get("loop_cats"):
        sentences.append(f"Each trait was analysed within each level of {category}.")
    if fit.options["traits"].get("average_repeats"):
        sentences.append("Each sample's repeated measurements were averaged.")
    if method.precision_weights:
        sentences.append("Samples were weighted by the inverse of a quantitative trait's fitted variance.")
    if fit.options["traits"]["apply_rint"]:
        sentences.append("Quantitative traits were rank-normalised.")
    sentences += dict.fromkeys(effect_kind(trait).method for trait in record.traits.values())
    if not method.is_baseline and any(effect_kind(trait) is ODDS_RATIO for trait in record.traits.values()):
        sentences.append("Away from the null, an odds ratio is Firth's estimate.")
    if any(trait.signals for trait in record.traits.values()):
        sentences.append(
            "Loci were fine-mapped by the sum of single effects (SuSiE), with the linkage of the adjusted doses."
        )
    return " ".join(filter(None, sentences))


def _of_pooling(record: RunRecord, pooling: Pooling) -> str:
    (trait,), cohorts = record.traits.values(), counted(len(pooling.cohorts), "cohort")
    samples = f" ({counted(trait.n, 'sample')})" * bool(trait.n)
    rare = (
        " For alleles under 5% with few expected copies in a cohort's cases, z-scores were instead weighted by their "
        "information under the null hypothesis."
    )
    return (
        f"The results of {cohorts}{samples} were pooled with calgwas {record.version}, for "
        f"{counted(record.variants.written, 'variant')} that were matched by position and alleles. Fixed effects were "
        "weighted by the inverse of their variance, and random effects by DerSimonian and Laird's method."
        f"{rare * (trait.binary or not trait.reading)} Heterogeneity was measured by Cochran's Q and I². No genomic "
        "control was applied."
    )


def _counts(traits: dict[str, TraitRecord]) -> str:
    """Each trait has its own samples, and its own variants that could be tested."""
    if len(traits) > MOST_TRAITS_COUNTED:
        variants, samples = zip(*((trait.status["ok"], trait.n) for trait in traits.values()), strict=True)
        return f"For each of {len(traits):,} traits, we tested {_span(variants)} variants in {_span(samples)} samples."
    clauses = [
        f"for {name}, {counted(trait.status['ok'], 'variant')} in {counted(trait.n, 'sample')}"
        + ("" if trait.cases is None else f" ({counted(trait.cases, effect_kind(trait).counts)})")
        for name, trait in traits.items()
    ]
    return f"We tested, {'; '.join(clauses)}."


def _span(counts: tuple[int, ...]) -> str:
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def covariate_list(columns: list[str]) -> str:
    """A category has a column NAME=LEVEL for each level but the first, and is named once."""
    indicators = Counter(name.partition("=")[0] for name in columns if "=" in name)
    names = [
        f"{name} ({indicators[name] + 1} categories)" if name in indicators else name
        for name in dict.fromkeys(name.partition("=")[0] for name in columns)
    ]
    return _in_words(names)


def _in_words(names: list[str]) -> str:
    if len(names) > MOST_NAMED:
        names = [*names[: MOST_NAMED - 1], f"{len(names) - MOST_NAMED + 1:,} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _propensity(method: Method, fit: ShownFit) -> list[str]:
    components = counted(len(fit.eigenvalues), "principal component")
    weights = "overlap weights"
    if method.estimand == "ate":
        kind = "Horvitz-Thompson" if method.weights == "ht" else "stabilised"
        weights = f"{kind} weights for the average treatment effect (propensities bounded at {method.trim})"
    source = (
        f"predicted from {components if method.features == 'pcs' else 'other variants'} "
        f"by {MODELS[method.propensity]}, and {CALIBRATIONS[method.calibration]}"
    )
    if method.features == "pcs" and not fit.eigenvalues:
        source = "its allele's frequency, with no principal component"
    return [
        f"Each variant's propensity was {source} (Deshpande and Kuleshov, UAI 2024).",
        f"Effects were estimated by {'augmented ' * (method.estimator == 'aipw')}inverse propensity weighting, with "
        f"{weights}.",
    ]


def _outcome_model(method: Method, record: RunRecord) -> str:
    if method.estimator == "iptw":
        return ""
    if method.outcome_model == "arms":
        return "The outcome model was a ridge regression for each genotype."
    if method.outcome_model == "none":
        return "The outcome model had the covariates and the components, and no polygenic score."
    users: dict[str, list[str]] = {}
    for name, trait in record.traits.items():
        users.setdefault(OUTCOME_MODELS[trait.outcome_model], []).append(name)
    models = [model + f" for {_in_words(names)}" * (len(users) > 1) for model, names in users.items()]
    return (
        f"The outcome model was {', and '.join(models)}, on {counted(record.fit.panel.variants, 'variant')}, leaving "
        "out the tested variant's chromosome or segment."
    )


def _variances(method: Method, fit: ShownFit) -> list[str]:
    if method.weighs_samples:
        return ["Variances came from the influence function, and p-values from the normal distribution."]
    tails = "and a saddlepoint approximation where the normal tail was in doubt"
    if not fit.outcome_model:  # a fit of the first release
        return [f"P-values came from permutation variances within strata of the propensity, {tails}."]
    sentences = [
        f"P-values came from a score test within strata of the propensity, with each sample's own variance {tails}."
    ]
    if fit.has_kinship:
        sentences.append("Each variant's variance allowed for relatedness, through the kinship matrix.")
    elif fit.has_kinship is None:
        sentences.append("Each variant's variance allowed for relatedness.")
    elif fit.relatives and (pairs := sum(fit.relatives.pairs.values())):
        related = counted(pairs, "pair")
        sentences.append(f"Each variant's variance allowed for {related} of relatives, of the third degree or closer.")
    return sentences


def settings(record: RunRecord) -> str:
    """As flags. A merged scan's command has none of them, and nor has a call from Python."""
    if record.pooling:
        return ""
    options, scan = record.fit.options, record.scan or record.options
    defaults = asdict(Method())
    method = {name: value for name, value in options["method"].items() if value != defaults.get(name)}
    stages = {
        "fit": method | options["traits"] | options.get("samples", {}) | options.get("variants", {}),
        "scan": scan.get("variants", {}) | scan.get("conditions", {}),
    }
    return "; ".join(f"{stage} {flags}" for stage, given in stages.items() if (flags := _flags(given)))


def _flags(given: dict[str, Any]) -> str:
    words = []
    for name, value in given.items():
        values = list(value) if isinstance(value, list | tuple) else [] if value is None or value is False else [value]
        if values:
            words += [f"--{FLAGS.get(name, name.replace('_', '-'))}", *(str(one) for one in values if one is not True)]
    return shlex.join(words)
