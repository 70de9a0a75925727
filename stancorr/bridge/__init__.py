"""The boundary to Stan: programs in, log densities and NUTS draws out."""
