"""The flags of PLINK 2 and REGENIE: our name where the meaning is the same, and otherwise what to do instead."""

ALIASES = {
    "--bed": "--bfile",
    "--pgen": "--pfile",
    "--bcf": "--vcf",
    "--phenoFile": "--pheno",
    "--phenoCol": "--pheno-name",
    "--phenoColList": "--pheno-name",
    "--covarFile": "--covar",
    "--covarCol": "--covar-name",
    "--covarColList": "--covar-name",
    "--chrList": "--chr",
    "--snp": "--snps",
}

ADVICE = {
    "--minMAC": "Use --mac N --nonfounders. It counts all samples that pass the filters, and not each trait's own.",
    "--minINFO": "Use --mach-r2-filter. It is MaCH's r² of the dosages, where REGENIE takes IMPUTE's score of a BGEN.",
    "--firth --approx --spa --pThresh --firth-se": "Leave it out: case/control p-values are always corrected.",
    "--glm --linear --logistic --assoc": (
        "Leave it out: calgwas assoc tests every variant, as each trait's kind needs. For a dominant or a recessive "
        "effect, use --coding."
    ),
    "--1 --cc12 --bt": "Leave it out: a trait of 0 and 1, or of 1 and 2, is read as case/control. The log says how.",
    "--qt": "Leave it out: a trait is quantitative unless its values are 0, 1 and 2. For those, use --force-qt.",
    "--interaction-snp --interaction-file": "Write the variant's doses as a covariate, and name it with --interaction.",
    "--t2e": "Leave it out: with --eventColList, each trait of --pheno-name is a time to its event.",
    "--step": "Step 1 is calgwas fit, step 2 is calgwas scan --fit OUT.fit, and calgwas assoc does both.",
    "--pred": "Give calgwas scan the file that calgwas fit wrote, with --fit OUT.fit.",
    "--bsize --lowmem --lowmem-prefix --loocv --cv --l0 --l1 --force-step1": "Leave it out: the fit sets this itself.",
    "--pca --indep-pairwise": "Leave it out: every fit prunes variants and finds components. --pcs sets their number.",
    "--test": "Use --coding additive, dominant or recessive.",
    "--quantile-normalize --pheno-quantile-normalize": "Use --apply-rint.",
    "--covar-variance-standardize --variance-standardize": "Leave it out: covariates are always standardised.",
    "--allow-no-sex --allow-extra-chr --aec --keep-allele-order --double-id --no-psam-pheno --ac-founders --no-split": (
        "Leave it out: it is not needed."
    ),
    "--force-intersect": "Leave it out: a variant must pass every filter that is given.",
    "--from-bp --to-bp --from-kb --to-kb --from-mb --to-mb": "Use --range CHR:FROM-TO, in base pairs.",
    "--from --to": "Use --snps FIRST-LAST.",
    "--exclude-snp --exclude-snps": "Write the IDs in a file, and use --exclude.",
    "--autosome-par": "Use --not-chr X Y MT.",
    "--autosome-num": "Use --chr-set.",
    "--par-region": "Use --split-par, as in --split-par b38.",
    "--input-missing-phenotype --missing-phenotype": "Use --missing-code. -9 is missing as well.",
    "--pheno-col-nums --mpheno --phenoExcludeList": "Name the traits to analyse, with --pheno-name.",
    "--covar-col-nums --covar-number --covarExcludeList": "Name the covariates to use, with --covar-name.",
    "--bim --fam": "Give the three files one prefix, and use --bfile PREFIX.",
    "--pvar --psam": "Give the three files one prefix, and use --pfile PREFIX.",
    "--bgi": "Leave it out: the index is read if it lies beside the BGEN, as FILE.bgen.bgi.",
    "--merge-list --pmerge-list": "Give all the filesets, as in --bfile 'chr{1:22}'. They need no merging.",
    "--strict": "To analyse only the samples that have every trait, list them with --keep.",
    "--maxCatLevels": "Leave it out: a category may have 500 levels.",
    "--vc-tests --vc-maxAAF --joint --rgc-gene-p": "Leave it out: calgwas genes does every test, in every bin.",
    "--clump": (
        "Leave it out: every scan writes its clumps to OUT.TRAIT.loci.tsv. --clump-p1, --clump-kb and --clump-r2 set "
        "their rules."
    ),
    "--clump-p2": "Leave it out: a locus takes the variants with p up to 1e-5, or up to --clump-p1 if that is larger.",
    "--score --score-list": (
        "Write the fit's polygenic weights with calgwas export --scores, and apply them with plink2 --score."
    ),
    "--keep-if --remove-if --keep-cats --keep-cat-names --remove-cats --remove-cat-names": (
        "List the samples for --keep or --remove. For one sex, use --keep-females or --keep-males; for each level of a "
        "covariate, --loop-cats."
    ),
    "--filter-females --remove-males": "Use --keep-females.",
    "--filter-males --remove-females": "Use --keep-males.",
    "--sex-specific": "Use --keep-females or --keep-males.",
    "--weights-col": (
        "The gene tests take no weights from a file: each variant's comes from its frequency. Drop that column of "
        "--anno-file, and put the variants that score highly in a category and a mask of their own."
    ),
    "--meta-analysis": "Use calgwas meta FILE..., which reads the tables as they are.",
    "--silent": "Use --quiet.",
}

# For words after a flag's own value.
MODIFIER_ADVICE = {
    "--hwe": "Give the p-value alone: the test is exact and two-sided, with no midp, keep-fewhet or scaling.",
    "--geno": "Give the share alone: a dosage always counts as a call.",
    "--mind": "Give the share alone: a dosage always counts as a call.",
    "--mach-r2-filter": "Give the lower bound alone.",
    "--chr-set": "Give the number of autosomes alone.",
    "--pheno": "Give one file. Its ID columns are recognised by their header.",
    "--covar": "Give one file. Its ID columns are recognised by their header.",
    **dict.fromkeys(("--maf", "--max-maf", "--mac"), "Give the bound alone: it is always of the minor allele."),
}
