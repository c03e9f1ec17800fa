"""Mean field: the best distribution that is a product over variables, or over trees."""
