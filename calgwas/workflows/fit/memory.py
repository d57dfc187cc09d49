"""The memory that a fit will need, and whether its panel must stream from disk to keep within the budget."""

from pathlib import Path

from calgwas.gwas.cohort import Cohort
from calgwas.gwas.method import USUAL_PCS, Method
from calgwas.gwas.null.cross_fit.blocks import RUN_VARIANTS
from calgwas.gwas.propensity.features import FLOATS_PER_FEATURE, MOST_FEATURES
from calgwas.gwas.relatives.dense import LEADING_DIRECTIONS, MOST_SAMPLES_WHOLE
from calgwas.kernels.packed import row_bytes
from calgwas.workflows.fit.kinship import block_variants
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.study import Study
from calgwas.workflows.runtime.resources import MIB
from calgwas.workflows.runtime.run import LIBRARIES_MIB, Run
from calgwas.workflows.runtime.scheduler import TASKS_PER_THREAD

LARGEST_ON_A_WORKER = 1 << 30  # each may come to hold the whole panel
FLOATS_OF_COMPONENTS = 640  # for each sample: the Krylov basis, its images, and the products on their way


def plan_memory(dataset: Dataset, study: Study, n_panel: int, n_groups: int, method: Method, run: Run) -> Path | None:
    """Stop if the fit cannot keep within its memory. Return a folder for the panel, unless there is room to hold it."""
    pcs = USUAL_PCS if method.pcs is None else method.pcs
    n_samples, n_terms, n_traits = study.covariates.shape[1], len(study.covariates) + pcs, len(study.traits)
    has_weights = method.outcome_model == "folds" if study.is_molecular else method.outcome_model != "none"
    n_scored = n_traits * has_weights
    kept = 4 * len(study.covariates) + 2 * pcs + 4 * n_traits + n_groups / 4 * n_scored
    of_a_thread = max(8 * n_terms, 4 * n_groups + 150) + 2 * n_groups
    floats_per_sample = kept + max(FLOATS_OF_COMPONENTS, min(run.threads, n_traits) * of_a_thread + 64)
    if method.baseline == "lmm":  # the kinship, the eigensolver's space, and the eigenvectors of each set of traits
        floats_per_sample += (4 + len({trait.measured.tobytes() for trait in study.traits})) * n_samples
    if method.features == "snps" or method.baseline == "fa":
        floats_per_sample += FLOATS_PER_FEATURE * min(n_panel, MOST_FEATURES)
    bytes_per_variant = RUN_VARIANTS + 4 * (pcs + n_scored + 64 + 48 * min(run.threads, n_traits))
    here = dataset.variants.estimated_size() + 4 * floats_per_sample * n_samples + bytes_per_variant * n_panel
    reading = run.threads * (dataset.chunk_bytes + 2 * block_variants(n_samples) * row_bytes(n_samples))
    panel = n_panel * row_bytes(n_samples)
    room = LARGEST_ON_A_WORKER if run.on_cluster else (0.9 * run.memory - LIBRARIES_MIB) * MIB - here - reading
    run.need_memory("the fit", here, reading + panel * (panel <= room))
    if panel <= room:
        return None
    run.journal.info(f"The panel's {panel / MIB:,.0f} MiB are kept in {run.scratch}, and read for each pass.")
    return run.scratch


def check_ridge_memory(cohort: Cohort, n_traits: int, dense: bool, run: Run) -> None:
    """Beside the panel, which was planned for the folds."""
    n_samples, n_rows = len(cohort.sex), cohort.groups.count + 1
    floats_per_sample = (
        3
        * len(cohort.ancestry.cell_of)
        * len(cohort.ancestry.eigenvalues)  # the components, and their copy over one trait's samples
        + 6 * len(cohort.covariates)
        + (2 * n_rows + 4) * n_traits
        + (10 + TASKS_PER_THREAD * run.threads) * (n_rows + 32)  # the solver's vectors, and the blocks' products
    )
    if dense:
        floats_per_sample += (n_rows + 4) * n_samples if n_samples <= MOST_SAMPLES_WHOLE else 24 * LEADING_DIRECTIONS
    run.need_memory("the ridge, which this many relatives call for,", 4 * floats_per_sample * n_samples, 0)
