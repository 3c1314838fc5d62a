"""The sampler, its weights and their errors."""
