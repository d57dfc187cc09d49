"""Tables of associations, ours and other programs', read for pooling."""
