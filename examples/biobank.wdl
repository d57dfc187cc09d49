version 1.0

# The recipe of docs/biobank.md: fit on the array, scan the imputed variants in parts, test genes, merge and report.
# No path is written into a command. Each task reads its paths from a file, so a name is never taken for shell code.

struct Fileset {
    File genotypes  # a .bed or a .pgen
    File variants
    File samples
}

workflow biobank {
    input {
        Fileset array
        File traits
        File covariates
        Array[String] categories = []  # covariates whose numbers are categories
        Array[File] bgens
        Array[File] bgen_indices  # in the same order
        File bgen_samples
        Boolean ref_first  # true for UK Biobank
        Fileset? exomes
        Array[File] gene_sets = []  # with exomes: the annotations, the set list and the masks
        Int parts = 100
        String image
    }

    call fit { input: array = array, traits = traits, covariates = covariates, categories = categories, image = image }
    scatter (index in range(parts)) {
        call scan {
            input: model = fit.model, bgens = bgens, indices = bgen_indices, samples = bgen_samples,
                ref_first = ref_first, part = index + 1, parts = parts, image = image
        }
    }
    if (defined(exomes)) {
        call genes { input: model = fit.model, exomes = select_first([exomes]), sets = gene_sets, image = image }
    }
    call finish { input: parts = scan.scanned, gene_record = genes.record, image = image }

    output {
        File fit_log = fit.log
        Array[File] tables = finish.tables
        Array[File]? gene_tables = genes.tables
        File report = finish.report
    }
}

task fit {
    input {
        Fileset array
        File traits
        File covariates
        Array[String] categories
        String image
    }
    command <<<
        set -eu
        mapfile -t given < '~{write_lines([array.genotypes, array.variants, array.samples, traits, covariates])}'
        mapfile -t categories < '~{write_lines(categories)}'
        ln -s "${given[0]}" array.bed
        ln -s "${given[1]}" array.bim
        ln -s "${given[2]}" array.fam
        # Status 3 means that some traits were skipped, and the rest were fitted.
        calgwas fit --bfile array --geno 0.05 --maf 0.01 --pheno "${given[3]}" --covar "${given[4]}" \
            "${categories[@]/#/--catCovarList=}" --out study || [ $? = 3 ]
    >>>
    output {
        File model = "study.fit"
        File log = "study.log"
    }
    runtime {
        docker: image
        cpu: 8
        memory: "16 GiB"
    }
}

task scan {
    input {
        File model
        Array[File] bgens
        Array[File] indices
        File samples
        Boolean ref_first
        Int part
        Int parts
        String image
    }
    command <<<
        set -eu
        mapfile -t given < '~{write_lines([model, samples])}'
        mapfile -t bgens < '~{write_lines(bgens)}'
        mapfile -t indices < '~{write_lines(indices)}'
        for at in "${!bgens[@]}"; do
            ln -s "${bgens[at]}" "imputed$at.bgen"
            ln -s "${indices[at]}" "imputed$at.bgen.bgi"
        done
        calgwas scan --bgen 'imputed{0:~{length(bgens) - 1}}.bgen' --sample "${given[1]}" ~{if ref_first then "--ref-first" else ""} \
            --fit "${given[0]}" --mac 5 --mach-r2-filter 0.3 --part ~{part}/~{parts} --out study
        tar --create --file part.tar study.parts/~{part}-of-~{parts}
    >>>
    output {
        File scanned = "part.tar"
    }
    runtime {
        docker: image
        cpu: 4
        memory: "8 GiB"
    }
}

task genes {
    input {
        File model
        Fileset exomes
        Array[File] sets
        String image
    }
    command <<<
        set -eu
        mapfile -t given < '~{write_lines([exomes.genotypes, exomes.variants, exomes.samples, model])}'
        mapfile -t sets < '~{write_lines(sets)}'
        ln -s "${given[0]}" exomes.pgen
        ln -s "${given[1]}" exomes.pvar
        ln -s "${given[2]}" exomes.psam
        calgwas genes --pfile exomes --fit "${given[3]}" --anno-file "${sets[0]}" --set-list "${sets[1]}" \
            --mask-def "${sets[2]}" --aaf-bins 0.001,0.01 --out study
    >>>
    output {
        Array[File] tables = glob("study.*.genes.tsv")
        File record = "study.genes.json"
    }
    runtime {
        docker: image
        cpu: 4
        memory: "16 GiB"
    }
}

task finish {
    input {
        Array[File] parts
        File? gene_record
        String image
    }
    command <<<
        set -eu
        while IFS= read -r part; do tar --extract --file "$part"; done < '~{write_lines(parts)}'
        while IFS= read -r record; do cp "$record" study.genes.json; done < '~{write_lines(select_all([gene_record]))}'
        calgwas merge --out study --gz
        calgwas report --out study
    >>>
    output {
        Array[File] tables = glob("study.*.tsv*")
        File report = "study.html"
    }
    runtime {
        docker: image
        cpu: 2
        memory: "8 GiB"
    }
}
