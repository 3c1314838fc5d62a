"""A job, checked and resolved once into a frozen plan with nothing left unset."""
