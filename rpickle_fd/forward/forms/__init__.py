"""UFL forms and expressions in private variables: their inspection, quadrature and assembly."""
