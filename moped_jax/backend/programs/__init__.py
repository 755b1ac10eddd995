"""Users' functions as JAX programs (jaxprs): traced, compared, split and evaluated."""
