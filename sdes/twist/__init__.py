"""Proposals for the steps of a conditioned path, and the backward filter that informs them."""
