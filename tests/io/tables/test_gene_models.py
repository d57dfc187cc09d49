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
    assert read_genes(path) == [ONE]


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
