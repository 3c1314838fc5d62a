"""The adjoint process and the scores that are learned from it (Baker, Schauer and Sommer, 2025)."""
