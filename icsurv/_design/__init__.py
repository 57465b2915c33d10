"""From X to arrays: the roles of the columns, factors and scaling."""
