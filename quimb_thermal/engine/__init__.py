"""Block-sparse matrix product states, and the compiled kernels that act on them.

The rest of the package imports only these names, and never sees how a tensor is stored:

=========================== ======================================================================
`State`                     what every kind of MPS answers
`FiniteMps`, `InfiniteMps`  make the start of an evolution; `sector_identity` for fixed totals
`Frame`                     the symmetry of a state: `U1`, or a larger one from `find_frame`
`WindowMps`                 an operator on an infinite MPS, for a response
`QuimbMps`, `Backend`       a state in quimb's own classes, and its array library
`hooked_sweep`              quimb's `TEBD.sweep` of a pure state, with a user's gates
`Gates`, `Mpo`              the operators that a `State` takes
`Rule`                      how a bond is truncated
`scratch`                   this thread's space for gates, which an evolution frees at its end
`TdvpStep`                  one step under any MPO
`Sectors`                   those of pure states, and DMRG in each
`Span`                      starts for DMRG, from a `thermal` state, an `excited` or a `given` one
`snapshots`, `entropies`    single measurements of a purification, and its entanglement
`encode_state`              a `State` as an xarray dataset, and `decode_state`
`compile_all`               the work of ``python -m quimb_thermal compile``
=========================== ======================================================================
"""

from .building import compile_all
from .dmrg.sectors import Sectors
from .dmrg.span import Span
from .dmrg.starts import excited, given, thermal
from .mps.finite import FiniteMps
from .mps.infinite import InfiniteMps
from .mps.protocol import State
from .mps.quimb_mps import QuimbMps, hooked_sweep
from .mps.readout import entropies, snapshots
from .mps.sector import sector_identity
from .mps.storage import decode_state, encode_state
from .mps.window import WindowMps
from .operators.mpo import Mpo
from .symmetry.finding import MOST_STATES, find_frame
from .symmetry.frame import U1, Frame
from .tdvp.step import TdvpStep
from .tebd.backend import Backend
from .tebd.layers import Gates
from .tebd.scratch import scratch
from .tensors.truncation import Rule

__all__ = [
    "MOST_STATES",
    "U1",
    "Backend",
    "FiniteMps",
    "Frame",
    "Gates",
    "InfiniteMps",
    "Mpo",
    "QuimbMps",
    "Rule",
    "Sectors",
    "Span",
    "State",
    "TdvpStep",
    "WindowMps",
    "compile_all",
    "decode_state",
    "encode_state",
    "entropies",
    "excited",
    "find_frame",
    "given",
    "hooked_sweep",
    "scratch",
    "sector_identity",
    "snapshots",
    "thermal",
]
