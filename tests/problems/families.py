"""A model of some family, with a temperature and an ensemble."""

from dataclasses import replace
from math import inf

from . import algebra as al
from . import large_models as large
from .models import (
    Model,
    charges_of,
    classical,
    free,
    gapped,
    general,
    ordered,
    pick,
    pick_from,
    spread,
    textbook,
    weighted,
)


def long(draw):
    """Chains on which truncation binds, and which lack the tighter defaults of small systems."""
    return lambda rng, infinite: draw(rng, infinite, pick(rng, [10, 14, 24]))


# name: (weight, draw, infinite, the largest β × scale). Infinite quantum chains get dear when cold.
SMALL_OR_INFINITE = {
    "general": (30, general, False, 60),
    "textbook": (20, textbook, False, 60),
    "classical": (8, classical, False, 150),
    "ordered": (4, ordered, False, 100),
    "free": (3, free, False, 60),
    "gapped": (4, gapped, False, 16),
    "long classical": (5, long(classical), False, 40),
    "long free": (4, long(free), False, 6),
    "infinite classical": (16, classical, True, 150),
    "infinite free": (8, free, True, 4),
    "infinite ordered": (2, ordered, True, 20),
    "infinite general": (3, general, True, 2),
    "infinite textbook": (2, textbook, True, 2),
}
# name: (weight, draw, the most sites, the largest β × scale that needs no cap on the bond).
# Where a low scale emerges, that sets β.
LARGE = {
    "kitaev": (10, large.kitaev, 40, 4),
    "ssh": (9, large.ssh, 40, 4),
    "frustrated ladder": (6, large.frustrated_ladder, 14, 2),
    "falicov-kimball": (5, large.falicov_kimball, 14, 6),
    "gauge": (4, large.gauge, 14, 6),
    "diamonds": (7, large.diamonds, 40, 60),
    "clusters": (12, large.clusters, 40, 30),
    "rotated classical": (8, large.rotated_classical, 40, 40),
    "weak ends": (2, large.weak_ends, 12, 15),
    "weak clusters": (8, large.weak_clusters, 16, 300),
}
FAMILIES = SMALL_OR_INFINITE | LARGE | {"weak chain": (2,)}
COLDEST = 1000  # β × scale × sites, under a cap


def draw_model(rng, family=None):
    family = family or pick_from(rng, FAMILIES)
    if family == "weak chain":
        return _near_the_emergent_scale(rng, replace(large.weak_chain(rng), family=family))
    return (_large if family in LARGE else _small_or_infinite)(rng, family)


def _near_the_emergent_scale(rng, model, coldest=inf):
    beta = spread(rng, 0.3 / model.emergent, 10 / model.emergent)
    return replace(model, beta=beta, needs_cap=beta * model.scale > coldest)


def _large(rng, family):
    _, draw, longest, coldest = LARGE[family]
    lengths = [n for n in (12, 12, 12, 12, 12, 14, 14, 14, 16, 20, 24, 40) if n <= longest]
    model = replace(draw(rng, pick(rng, lengths)), family=family)
    if model.emergent:
        return _near_the_emergent_scale(rng, model, coldest)
    if coldest < 10 and rng.random() < 0.4:
        highest = COLDEST / len(model.sites) / model.scale
        return replace(model, beta=spread(rng, highest / 4, highest), needs_cap=True)
    model = replace(model, beta=spread(rng, coldest / 10 / model.scale, coldest / model.scale))
    # The search for μ repeats the reference, which is cheap only for free fermions.
    if family == "ssh" and rng.random() < 0.5:
        return with_ensemble(rng, model, charges_of(model.sites))
    return model


def _small_or_infinite(rng, family):
    _, draw, infinite, coldest = SMALL_OR_INFINITE[family]
    sites, pieces, charges = draw(rng, infinite)
    pieces = [piece for piece in ([t for t in piece if t[0]] for piece in pieces) if piece]
    soft = Model(family, sites, [term for piece in pieces for term in piece], infinite)
    if family == "gapped":
        beta = spread(rng, coldest / 3 / soft.scale, coldest / soft.scale)
        return replace(soft, beta=beta, fixed=tuple((charge, 1.0) for charge in charges))
    stiffness = spread(rng, 5, 100) if rng.random() < 0.15 else 1
    stiff = rng.integers(len(pieces))
    pieces[stiff] = al.scaled(pieces[stiff], stiffness)
    model = replace(soft, terms=[term for piece in pieces for term in piece], stiffness=stiffness)
    # A stiff term must freeze while the others still act, but it sets the number of steps.
    highest = min(coldest / soft.scale, coldest * (3 if soft.small else 1) / model.scale)
    beta = spread(rng, highest / pick(rng, [5, 50, 50, 1000]), highest) * (rng.random() > 0.04)
    if charges and not charges[0].weights and rng.random() < 0.25:
        charges.insert(0, weighted(rng, pick(rng, charges)))
    return with_ensemble(rng, replace(model, beta=beta), list(filter(model.conserves, charges)))


def with_ensemble(rng, model, charges):
    kind = pick(rng, ["none"] * 4 + ["fixed"] * 3 + ["mean"] * 2 + ["both"])
    if kind == "none" or not charges or (kind == "fixed" and not model.small):
        return model
    charges = charges[:2] if charges[0].weights else list(rng.permutation(charges)[:2])
    values = [charge.values(model) for charge in charges]
    state = rng.integers(len(values[0]))
    totals = tuple((q, float(v[state])) for q, v in zip(charges, values, strict=True))
    if kind == "fixed":
        return replace(model, fixed=totals[: rng.integers(1, 3)])
    fixed = totals[1:] if kind == "both" and model.small else ()
    allowed = values[0][values[1] == fixed[0][1]] if fixed else values[0]
    low, high = allowed.min(), allowed.max()
    if low == high:
        return replace(model, fixed=fixed)
    mean = float(low + (high - low) * pick(rng, [0.5, 0.5, 0.1, 0.3, 0.45, 0.85])) / model.per
    # Colder, the filling of an infinite chain can jump within the rounding of μ.
    beta = min(model.beta, float(f"{12 / model.scale:.2g}")) if model.infinite else model.beta
    return replace(model, beta=beta, fixed=fixed, mean=((charges[0], round(mean, 6)),))
