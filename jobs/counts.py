from sdes import SDE


def logistic(rate, capacity, sigma):
    return SDE(
        dim=1,
        drift=lambda t, n: rate * n * (1 - n / capacity),
        diffusion=lambda t, n: sigma * n,
        domain=lambda n: n > 0,
    )
