from sdes import SDE


def dosed(sigma, power):
    return SDE(
        1,
        lambda t, x: 20.0 * ((t >= 0.4) & (t < 0.45)) - x,
        lambda t, x: sigma * x**power if power else sigma,
    )
