from sdes import SDE


def wells(pull, sigma):
    return SDE(1, lambda t, x: pull * x * (1 - x**2), lambda t, x: sigma)
