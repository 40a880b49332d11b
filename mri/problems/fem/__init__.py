"""Problems given as UFL forms. Only `form` and `jit` can be imported without DOLFINx."""
