"""The bond dimensions and the set sizes behind figure 4."""

from functools import partial

from . import fig4
from .equal_cost import COLD, WARM, Effort
from .tables import set_size_rows, set_sizes

# The table needs every METTS threshold but few sets, so its gallery size is not fig4's.
_ONE_SET = {(delta, 16.0): {"sets": 1} for delta in fig4.DELTAS}
_GALLERY = Effort((1e-10, 1e-12), {4: WARM, 16: COLD}, sets=4, chains=2, cuts=_ONE_SET)
SIZES = fig4.SIZES | {"gallery": (128, _GALLERY)}

# Table II of Binder and Barthel, for the three values of Δ.
PUBLISHED = {
    "DP": {
        (4, 1e-10): (22, 29, 42),
        (4, 1e-12): (28, 51, 73),
        (16, 1e-10): (61, 108, 72),
        (16, 1e-12): (110, 204, 126),
    },
    "DM": {
        (4, 0.0001): (1.0, 1.0, 1.0),
        (4, 1e-06): (2.0, 2.1, 2.4),
        (4, 1e-08): (3.8, 4.5, 4.8),
        (4, 1e-10): (5.5, 7.9, 8.0),
        (16, 1e-06): (2.0, 2.2, 2.4),
        (16, 1e-08): (5.2, 7.0, 4.7),
        (16, 1e-10): (10.2, 14.4, 7.7),
        (16, 1e-12): (15.8, 23.6, 12.2),
    },
    "N": {
        (4, 1e-10, 0.0001): (190, 352, 473),
        (4, 1e-10, 1e-06): (55, 82, 188),
        (4, 1e-10, 1e-08): (23, 38, 75),
        (4, 1e-10, 1e-10): (13, 15, 31),
        (4, 1e-12, 0.0001): (430, 1367, 1841),
        (4, 1e-12, 1e-06): (124, 319, 734),
        (4, 1e-12, 1e-08): (54, 150, 292),
        (4, 1e-12, 1e-10): (30, 62, 121),
        (16, 1e-10, 1e-06): (486, 1611, 926),
        (16, 1e-10, 1e-08): (143, 330, 313),
        (16, 1e-10, 1e-10): (44, 89, 105),
        (16, 1e-10, 1e-12): (16, 30, 38),
        (16, 1e-12, 1e-06): (2308, 8301, 4904),
        (16, 1e-12, 1e-08): (683, 1702, 1661),
        (16, 1e-12, 1e-10): (210, 462, 560),
        (16, 1e-12, 1e-12): (79, 155, 203),
    },
}

plan = partial(set_sizes, fig4.plan, published_L=128)
table = partial(set_size_rows, dim="delta", symbol="Δ", published=PUBLISHED)
