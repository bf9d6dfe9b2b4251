"""Every machine constant of the cost model, in seconds of one core. Only their ratios matter.

They steer choices (of a solver, of a plan's cuts, of block sizes) and never the accuracy of a result.
``python benchmarks/calibrate.py`` measures them, and with ``--write`` replaces them here.
"""

# Spreading one point in one transform, in 1, 2 and 3 dimensions: a fixed part, and a part for each grid cell touched.
SPREAD_POINT = (15e-9, 20e-9, 50e-9)
SPREAD_CELL = (1.2e-9, 0.85e-9, 0.62e-9)
# One call of a transform; and for each value of its FFT, the passes over memory and each of the log₂ n stages.
TRANSFORM_CALL = 2e-4
FFT_VALUE = 4e-9
FFT_STAGE = 0.8e-9
# Contracting one frequency: each lane (channel × column), and each entry of its matrix in each column.
CONTRACT_LANE = 3e-9
CONTRACT_ENTRY = 0.5e-9
# Spherical harmonics: each order, each coefficient of a lane, and each value of a Legendre function in a lane.
HARMONIC_ORDER = 1e-4
HARMONIC_COEFFICIENT = 25e-9
LEGENDRE_VALUE = 1e-10
# Making a whole plan, and one band's tables for each channel.
PLAN = 0.1
BAND_SETUP = 5e-3
# Planning one level's transforms.
LEVEL_SETUP = 1.5e-3
# The near field: finding one point's neighbours; building one pair, and each further term of it; applying one pair.
NEAR_POINT = 1e-6
PAIR_BUILD = 20e-9
PAIR_TERM = 3e-9
PAIR_APPLY = 1.4e-9
# One entry of a dense kernel matrix, one operation of a dense factorisation, and one entry of a triangular solve.
KERNEL_ENTRY = 6e-9
FLOP = 2e-11
TRIANGLE_ENTRY = 6e-10
# One small local variance problem, apart from its arithmetic; and the local variance at one target in the plane.
LOCAL_VARIANCE = 3e-5
LOCAL_PROBLEM = 2e-4
# The iterative solver: tiles and factor for one point; one point of one column in an iteration; one task graph.
FACTOR_POINT = 2e-5
STEP_POINT = 2e-7
GRAPH = 5e-3
# One row of a streaming pass: reading it, and condensing it.
READ_ROW = 1e-7
CONDENSE_ROW = 4e-7
