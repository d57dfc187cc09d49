"""What a study is made of. Each choice is drawn apart from the others."""

from dataclasses import dataclass, replace

import numpy as np

CHOICES = {
    "ancestry": ("one population", "several", "admixed", "gradient", "regions"),
    "relatives": ("none", "none", "none", "siblings", "twins", "inbred lines"),
    "trait": ("normal", "log-normal", "counts", "half zeros", "ordinal", "zero in a level", *["disease", "time"] * 2),
    "noise_by": ("nothing", "sex", "age", "sex and age", "ancestry"),
    "effects": ("equal", "in step with the noise", "only where noisy"),
    "sampling": ("random", "random", "as many cases as controls", "affected siblings"),
    "gaps": ("none", "at random", "by ancestry", "by batch", "part of the cohort"),
    "analysis": ("scan", "scan", "genes", "conditioning", "interaction"),
    "exposure": ("normal", "skewed", "mostly zero", "logarithm", "outlier", "clustered", "category"),
}
FEWEST_SAMPLES = 300
MOST_LINES = 1500  # the plain method is then an exact mixed model


@dataclass(frozen=True)
class Plan:
    seed: int
    n_samples: int
    n_chromosomes: int
    has_inversion: bool
    noise_ratio: float  # of the standard deviations
    share_of_cases: float  # or of events
    ancestry: str
    relatives: str
    trait: str
    noise_by: str
    effects: str
    sampling: str
    gaps: str
    analysis: str
    exposure: str

    @property
    def is_quantitative(self) -> bool:
        return self.trait not in ("disease", "time")

    def __str__(self) -> str:
        parts = [f"{self.n_samples:,} samples", self.ancestry, f"relatives: {self.relatives}"]
        parts += [f"{self.n_chromosomes} chromosomes" + " with an inversion" * self.has_inversion, self.trait]
        if self.is_quantitative and self.noise_by != "nothing":
            parts.append(f"noise × {self.noise_ratio:.1f} by {self.noise_by}, effects {self.effects}")
        if not self.is_quantitative:
            parts.append(f"{self.share_of_cases:.0%} cases" if self.sampling == "random" else self.sampling)
        parts += [f"gaps: {self.gaps}", self.analysis + f" ({self.exposure})" * (self.analysis == "interaction")]
        return "; ".join(parts)


def draw_plan(seed: int, most_samples: int) -> Plan:
    rng = np.random.default_rng([seed, 0])
    plan = Plan(
        seed=seed,
        n_samples=int(FEWEST_SAMPLES * (most_samples / FEWEST_SAMPLES) ** rng.random()),
        n_chromosomes=int(rng.integers(3, 23)),
        has_inversion=bool(rng.random() < 0.15),
        noise_ratio=rng.uniform(1.5, 5),
        share_of_cases=min(1.5 * 0.007 ** rng.random(), 1),
        **{name: str(rng.choice(options)) for name, options in CHOICES.items()},
    )
    return _made_possible(plan)


def _made_possible(plan: Plan) -> Plan:
    if plan.relatives == "inbred lines":
        plan = replace(plan, n_samples=min(plan.n_samples, MOST_LINES), sampling="random")
    if plan.trait != "disease":
        plan = replace(plan, sampling="random")
    if plan.sampling == "affected siblings":
        plan = replace(plan, relatives="siblings")
    if plan.trait == "time" and plan.analysis == "interaction":
        plan = replace(plan, analysis="scan")
    # Under about a hundred cases no effect can be judged.
    highest = 0.5 if plan.trait == "disease" else 1
    return replace(plan, share_of_cases=min(max(plan.share_of_cases, 100 / plan.n_samples), highest))
