import sdes


def build(rate):
    return sdes.SDE(2, lambda t, x: -rate * x**3, lambda t, x: 0.5)
