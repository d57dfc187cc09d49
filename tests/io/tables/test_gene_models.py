import gzip

import pytest

from calgwas.errors import CalgwasError
from calgwas.io.tables.gene_models import Gene, read_genes

ONE = Gene("1", 101, 900, "ONE", "-", True)
FILES = {
    "ensembl": "##gff-version 3\n1|.|gene|101|900|.|-|.|ID=gene:E1;Name=ONE;biotype=protein_coding\n"
    "1|.|mRNA|101|500|.|-|.|ID=transcript:T1;Parent=gene:E1;Name=ONE-201\n##FASTA\n>1\nACGT\n",
    "refseq": "NC_000001.11|.|region|1|999|.|+|.|ID=r;Name=1;chromosome=1;genome=chromosome\n"
    "NC_000001.11|.|gene|101|900|.|-|.|ID=gene-ONE;Name=%4FNE;gene_biotype=protein_coding\n",
    "gencode": '1|.|gene|101|900|.|-|.|gene_id "E1"; gene_type "protein_coding"; gene_name "ONE";\r\n',
    "exons": '1|.|exon|101|200|.|-|.|gene_id "ONE";\n1|.|exon|800|900|.|-|.|gene_id "ONE";\n',
    "bed12": "track name=genes\n1|100|600|ONE|0|-|100|600|0|1|500,|0,\n1|300|900|ONE|0|-|300|900|0|1|600,|0,\n",
    "spaces": "\ufeff1 100 900 ONE 0 -\n\n",
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_each_format_gives_the_same_gene(name, pack, tmp_path):
    (path := tmp_path / "genes").write_bytes(pack(FILES[name].replace("|", "\t").encode()))
    assert read_genes(path) == [ONE._replace(chromosome="NC_000001.11", alias="1") if name == "refseq" else ONE]


@pytest.mark.parametrize(
    "lines",
    [
        [
            'transcript|{}|{}|.|+|.|gene_id "A"; transcript_id "{}";',
            'exon|{}|{}|.|+|.|gene_id "A"; transcript_id "{}";',
        ],
        ['exon|{}|{}|.|+|.|gene_id "A"; transcript_id "{}";'],
        ["exon|{}|{}|.|+|.|Parent={}", "mRNA|{}|{}|.|+|.|ID={};Name=A-1;Parent=A"],
    ],
)
def test_copies_of_a_gene_that_has_no_line_stay_apart(lines, tmp_path):
    transcripts = [(100, 200, "T1"), (150, 300, "T2"), (9000, 9100, "T3")]
    text = "".join(f"1|.|{line.format(*one)}\n" for one in transcripts for line in lines)
    text += "1|.|gene|500|600|.|+|.|ID=B\n1|.|mRNA|500|550|.|+|.|ID=T4;Parent=B\n"
    (path := tmp_path / "genes").write_text(text.replace("|", "\t"))
    assert [gene[1:4] for gene in read_genes(path)] == [(100, 300, "A"), (9000, 9100, "A"), (500, 600, "B")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "holds no gene"),
        (b"1\t5\t9\n1\t9\t5\n", "line 2: there is no start and end"),
        (b"\x6c\x1b\x01\xff\xfe", "line 1: there is no start and end"),  # PLINK's .bed
        (gzip.compress(b"1\t5\t9\n" * 999, mtime=0)[:-9], "cut or damaged"),
    ],
)
def test_a_bad_file_is_named(content, cause, tmp_path):
    (path := tmp_path / "genes").write_bytes(content)
    with pytest.raises(CalgwasError, match=f"genes.*{cause}"):
        read_genes(path)
