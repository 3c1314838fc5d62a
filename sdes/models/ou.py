from sdes.model.sde import SDE


def ou(dim: int = 1, rate: float = 1.0, mean: float = 0.0, sigma: float = 1.0) -> SDE:
    """dX = rate (mean − X) dt + σ dW: the Ornstein–Uhlenbeck process."""
    return SDE(
        dim=dim,
        drift=lambda t, x: rate * (mean - x),
        diffusion=lambda t, x: sigma,
        adjoint=lambda t, x: (rate * (x - mean), rate * dim),
    )
