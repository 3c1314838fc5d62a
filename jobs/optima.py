from sdes import SDE


def optima(low: float, high: float, pull: float, sigma: float) -> SDE:
    """A trait that is drawn to `low` or to `high`, near either at the rate `pull`."""
    middle, steepness = (low + high) / 2, 2 * pull / (high - low) ** 2
    return SDE(
        dim=1,
        drift=lambda t, x: -steepness * (x - low) * (x - middle) * (x - high),
        diffusion=lambda t, x: sigma,
    )
