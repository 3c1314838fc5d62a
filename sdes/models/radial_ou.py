from sdes.model.sde import SDE


def radial_ou(push: float = 4.0, rate: float = 1.0) -> SDE:
    """dX = (push/X − rate X) dt + dW: the norm of an OU process in 2 push + 1 dimensions."""
    return SDE(
        dim=1,
        drift=lambda t, x: push / x - rate * x,
        diffusion=lambda t, x: 1.0,
        domain=lambda x: x > 0,
    )
