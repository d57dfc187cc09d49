"""Fine-mapping: how many signals a locus has, and which variants may cause each."""
