"""The values of a formula's variables: operators, listed functions and what they learn."""
