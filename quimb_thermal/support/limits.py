"""Sizes beyond which a call is refused before it allocates. They lie far above real use."""

LIMITS = {
    "sites": 10**6,
    "states on a site": 64,
    "states in a block": 50,
    "sites between the ends of a term": 40,
    "states on a bond": 10**5,
    "entries in the bond terms": 2**28,
    "sites under an MPO": 10**5,
    "entries in an MPO": 2**27,
    "free-fermion sites": 4096,
    "samples": 10**9,
    "lowest states": 1000,
    "rows of a density matrix": 256,
    "chains": 10**5,
    "grid points": 10**6,
    "values in a result": 10**8,
    "steps": 10**7,
    "steps times sites": 10**9,
    "terms": 10**7,
    "factors in a term": 10**4,
    "shells": 100,
    "sites in a unit cell": 120,
    "combinations of totals": 2**53,
    "sectors of a purification": 2**32,
    "partial totals": 2**29,
}


def check_limit(what: str, count: float, given: str, remedy: str) -> None:
    """Refuse `count` of one of the `LIMITS`, which follows from the input `given`."""
    if count > LIMITS[what]:
        raise ValueError(
            f"{given} asks for {count:.4g} {what}, too many to finish: the limit is "
            f"{LIMITS[what]:,}. {remedy}"
        )
