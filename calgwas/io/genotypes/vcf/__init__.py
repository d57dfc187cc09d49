"""VCF as text, as BCF and as VCF Zarr, which share the rules for a record."""
