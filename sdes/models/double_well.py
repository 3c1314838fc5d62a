from sdes.model.sde import SDE


def double_well(dim: int = 1, stiffness: float = 12.0, sigma: float = 1.0) -> SDE:
    """dX = stiffness X(1 − X²) dt + σ dW: wells at ±1, seldom crossed."""
    return SDE(dim=dim, drift=lambda t, x: stiffness * x * (1 - x**2), diffusion=lambda t, x: sigma)
