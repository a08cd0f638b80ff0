"""SBML levels 2 and 3 as continuous-time chains, whose state is the amounts of the species as counts."""
