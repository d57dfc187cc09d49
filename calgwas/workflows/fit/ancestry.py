"""The fit's components. A first look serves the search for relatives, whose pairs then tell families from ancestry."""

from dataclasses import dataclass

import numpy as np

from calgwas.gwas.ancestry.components import Ancestry, Directions, make_ancestry, top_directions
from calgwas.gwas.ancestry.confirmed import MOST_FOUND, Candidates, find_candidates, real_directions
from calgwas.gwas.method import USUAL_PCS, Method
from calgwas.gwas.relatives.families import LARGE_FAMILIES, listed_relatedness, relatedness
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.workflows.fit.kinship import Kinship
from calgwas.workflows.runtime.journal import Journal

SAMPLES_PER_COMPONENT = 5
VARIANTS_PER_COMPONENT = 2


@dataclass(frozen=True)
class FirstLook:
    ancestry: Ancestry
    found: Candidates | Directions  # the second if the number of components was given


def look_at_ancestry(pruned: Kinship, method: Method) -> FirstLook:
    rng, count = method.rng("components"), min(USUAL_PCS, _most_components(pruned))
    if method.given_pcs is None:
        candidates = find_candidates(pruned, rng)
        return FirstLook(make_ancestry(candidates.leading(count)), candidates)
    directions = top_directions(pruned, max(count, min(method.given_pcs, _most_components(pruned))), rng)
    return FirstLook(make_ancestry(directions.first(count)), directions)


def fit_ancestry(
    look: FirstLook, pruned: Kinship, pairs: Pairs, method: Method, journal: Journal
) -> tuple[Ancestry, str]:
    """And a sentence on the number of components."""
    most = _most_components(pruned)
    if isinstance(look.found, Directions):
        directions = look.found.first(min(method.given_pcs or 0, most))
        if len(directions.values) < (method.given_pcs or 0):
            found = len(directions.values)
            journal.warn(f"there are samples and variants for only {found} of the {method.given_pcs} components.")
        return make_ancestry(directions, pruned), ""
    is_crowded = pairs.crowded or listed_relatedness(pairs, pruned.n_samples) > LARGE_FAMILIES
    most = min(most, USUAL_PCS if is_crowded else MOST_FOUND)
    ends, rng = np.array([pairs.first, pairs.second]), method.rng("further components")
    directions = real_directions(pruned, look.found, ends, relatedness(pairs), most, rng)
    reason = "That is the number of directions that one half of the genome finds and the other confirms"
    if len(directions.values) == most:
        reason += ", and no more are taken" + " among so many relatives" * is_crowded
    return make_ancestry(directions, pruned), f"{reason}."


def _most_components(pruned: Kinship) -> int:
    return max(min(pruned.n_samples // SAMPLES_PER_COMPONENT, len(pruned) // VARIANTS_PER_COMPONENT), 1)
