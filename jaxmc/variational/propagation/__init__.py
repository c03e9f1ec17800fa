"""Sum-product: exact on forests, and loopy elsewhere."""
