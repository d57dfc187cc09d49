"""PLINK 1: .bed, .bim and .fam."""
