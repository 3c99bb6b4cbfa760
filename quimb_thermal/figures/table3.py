"""The bond dimensions and the set sizes behind figure 5, from the same runs."""

from functools import partial

from . import fig5
from .tables import set_size_rows, set_sizes

SIZES = fig5.SIZES

# Table III of Binder and Barthel, for the three values of J.
PUBLISHED = {
    "DP": {
        (4, 1e-10): (16, 21, 44),
        (4, 1e-12): (31, 40, 66),
        (16, 1e-10): (33, 44, 99),
        (16, 1e-12): (57, 81, 187),
    },
    "DM": {
        (4, 0.0001): (1.0, 1.0, 1.0),
        (4, 1e-06): (2.1, 2.6, 3.0),
        (4, 1e-08): (3.3, 3.7, 5.4),
        (4, 1e-10): (5.5, 6.3, 9.8),
        (16, 1e-06): (2.1, 2.7, 3.1),
        (16, 1e-08): (3.2, 3.8, 6.5),
        (16, 1e-10): (7.0, 8.5, 11.9),
    },
    "N": {
        (4, 1e-10, 0.0001): (166, 236, 1363),
        (4, 1e-10, 1e-06): (52, 52, 239),
        (4, 1e-10, 1e-08): (26, 31, 92),
        (4, 1e-10, 1e-10): (10, 12, 29),
        (4, 1e-12, 0.0001): (588, 1128, 4684),
        (4, 1e-12, 1e-06): (186, 251, 821),
        (4, 1e-12, 1e-08): (93, 148, 317),
        (4, 1e-12, 1e-10): (38, 59, 102),
        (16, 1e-10, 1e-06): (246, 324, 2019),
        (16, 1e-10, 1e-08): (119, 176, 543),
        (16, 1e-10, 1e-10): (33, 42, 142),
        (16, 1e-12, 1e-06): (1008, 1651, 12204),
        (16, 1e-12, 1e-08): (487, 898, 3285),
        (16, 1e-12, 1e-10): (138, 215, 864),
    },
}

plan = partial(set_sizes, fig5.plan, published_L=32)
table = partial(set_size_rows, dim="J", symbol="J", published=PUBLISHED)
