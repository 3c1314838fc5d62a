from sdes.model.field import Field


def allen_cahn_field(
    points: int = 1024, length: float = 32.0, coupling: float = 4.0, sigma: float = 0.7
) -> Field:
    """du = (coupling u″ + 2(u − u³)) dt + σ dW on a ring, with noise that is white in space."""
    return Field(
        shape=(points,),
        length=(length,),
        linear=lambda k: -coupling * k[0] ** 2,
        drift=lambda t, u: 2 * (u - u**3),
        diffusion=lambda t, u: sigma,
    )
