from sdes.model.sde import SDE


def gbm(dim: int = 1, growth: float = 0.1, sigma: float = 0.5) -> SDE:
    """dX = growth X dt + σX dW: geometric Brownian motion."""
    return SDE(
        dim=dim,
        drift=lambda t, x: growth * x,
        diffusion=lambda t, x: sigma * x,
        domain=lambda x: x > 0,
        adjoint=lambda t, x: ((2 * sigma**2 - growth) * x, (sigma**2 - growth) * dim),
    )
