"""The automorphisms of any graph or factor graph."""
